# promtool test rules deploy/prometheus/alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 5s

tests:
  - interval: 5s
    input_series:
      - {series: 'up{job="pbmstream"}', values: "1x23 0x12"}
      - {series: pbmstream_processor_up, values: "1x11 0x12"}
      - {series: pbmstream_write_errors_total, values: "0x11 1x12"}
      - {series: pbmstream_missing_rows, values: "3x11 9x12"}
      - {series: 'pbmstream_alarm{kind="no_signal"}', values: "_x12 1x12"}
    promql_expr_test:
      - {expr: "count(ALERTS) or vector(0)", eval_time: 50s, exp_samples: [{labels: "{}", value: 0}]}
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 100s, exp_samples: [{labels: "{}", value: 4}]}
    alert_rule_test:
      - eval_time: 170s
        alertname: PbmstreamMonitorDown
        exp_alerts:
          - exp_labels: {severity: warning, job: pbmstream}
            exp_annotations: {summary: "The monitor does not answer, so no other alert can fire."}
