groups:
  - name: pbmstream
    rules:
      - alert: PbmstreamMonitorDown
        expr: up{job="pbmstream"} == 0
        for: 30s
        labels: {severity: warning}
        annotations: {summary: "The monitor does not answer, so no other alert can fire."}

      - alert: PbmstreamProcessorDown
        expr: pbmstream_processor_up == 0
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "The processor is silent: nothing is being recorded."}

      # On counters, as an alarm may come and go between two scrapes.
      - alert: PbmstreamWriteFailed
        expr: increase(pbmstream_write_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Results or the recording could not be written."}

      - alert: PbmstreamDataLost
        expr: >-
          delta(pbmstream_missing_rows[5m]) > 0
          or increase(pbmstream_missing_frames_total[5m]) > 0
          or increase(pbmstream_frames_failed_total[5m]) > 0
          or increase(pbmstream_messages_total{outcome="refused"}[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Rows or frames went missing, were refused, or have no result."}

      - alert: PbmstreamAlarm
        expr: pbmstream_alarm{kind=~"beam_current|no_signal|model_misfit|backlog"} == 1
        for: 10s
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.kind }} alarm is raised."}
