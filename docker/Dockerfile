# One image for Airflow, the Dask scheduler, the workers and the command line. Build it from the repository's root.
FROM python:3.11-slim-bookworm

RUN apt-get update \
    && apt-get install -y --no-install-recommends fluid-soundfont-gm libfluidsynth3 tini \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/notemill
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY pipeline pipeline
RUN pip install --no-cache-dir --constraint constraints.txt ".[airflow,postgres,s3]"
COPY dags dags
COPY docker/init-airflow ./

# Compose runs as the host's user, whose id is not known here, so these folders are open to any id.
RUN useradd --uid 1000 --home-dir /home/notemill --no-create-home notemill \
    && install -d -m 1777 /home/notemill /airflow /data
ENV HOME=/home/notemill \
    USER=notemill \
    NUMBA_CACHE_DIR=/home/notemill/numba \
    AIRFLOW_HOME=/airflow \
    AIRFLOW__CORE__DAGS_FOLDER=/opt/notemill/dags
USER 1000
WORKDIR /data
ENTRYPOINT ["tini", "--"]
CMD ["notemill", "--help"]
