# From the checkout's root:  docker build -f deploy/Dockerfile -t pbmstream .
FROM python:3.13-slim

COPY pyproject.toml README.md /src/
COPY pbmstream /src/pbmstream
COPY simulator /src/simulator
RUN python -m venv /opt/pbmstream && /opt/pbmstream/bin/pip install --no-cache-dir "/src[ptu]"
RUN useradd --uid 10001 --no-create-home pbmstream \
    && install -d -o pbmstream /var/lib/pbmstream /var/cache/pbmstream
COPY deploy/pbmstream.toml /etc/pbmstream/pbmstream.toml

ENV PATH=/opt/pbmstream/bin:$PATH NUMBA_CACHE_DIR=/var/cache/pbmstream
USER pbmstream
WORKDIR /var/lib/pbmstream
ENTRYPOINT ["pbmstream"]
CMD ["serve", "--config", "/etc/pbmstream/pbmstream.toml"]
