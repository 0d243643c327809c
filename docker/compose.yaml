# Run `docker/make-env FOLDER` first. docs/clusters.md has the rest.
name: notemill

# A variable with no value is passed on from the shell or .env, if it is set there.
x-storage: &storage
  AWS_ACCESS_KEY_ID:
  AWS_SECRET_ACCESS_KEY:
  AWS_SESSION_TOKEN:
  AWS_DEFAULT_REGION:
  AWS_ENDPOINT_URL:

x-notemill: &notemill
  image: notemill:local
  pull_policy: never
  user: ${RUN_AS:?Run docker/make-env first}
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-airflow-environment: &airflow-environment
  <<: *storage
  AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg2://airflow:${POSTGRES_PASSWORD:?Run docker/make-env first}@postgres:5432/airflow
  AIRFLOW__CORE__EXECUTOR: LocalExecutor
  AIRFLOW__CORE__PARALLELISM: "8"
  AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://airflow-api:8080/execution/
  AIRFLOW__CORE__LOAD_EXAMPLES: "False"
  AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION: "False"
  AIRFLOW__CORE__FERNET_KEY: ${FERNET_KEY:?Run docker/make-env first}
  AIRFLOW__API__SECRET_KEY: ${API_SECRET:?Run docker/make-env first}
  AIRFLOW__API_AUTH__JWT_SECRET: ${JWT_SECRET:?Run docker/make-env first}
  NOTEMILL_RECIPE: ${NOTEMILL_RECIPE:-/data/recipe.toml}
  NOTEMILL_OUT: ${NOTEMILL_OUT:-/data/out}
  NOTEMILL_SCHEDULER: tcp://dask-scheduler:8786
  NOTEMILL_SCHEDULE:
  NOTEMILL_MODEL:
  NOTEMILL_BATCH_HOURS:
  NOTEMILL_RETRIES:
  NOTEMILL_TASK_TIMEOUT_HOURS:
  NOTEMILL_FILE_TIMEOUT_S:

x-data: &data
  type: bind
  source: ${DATA_FOLDER:?Run docker/make-env first}
  target: /data

x-airflow: &airflow
  <<: *notemill
  environment: *airflow-environment
  volumes: [*data, "airflow:/airflow"]
  depends_on:
    airflow-init: {condition: service_completed_successfully}

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: airflow
      POSTGRES_DB: airflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Run docker/make-env first}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, airflow]
      interval: 5s
      retries: 20

  airflow-init:
    <<: *airflow
    build: {context: .., dockerfile: docker/Dockerfile}
    pull_policy: build
    command: [/opt/notemill/init-airflow]
    restart: "no"
    environment:
      <<: *airflow-environment
      ADMIN_PASSWORD: ${ADMIN_PASSWORD:?Run docker/make-env first}
    depends_on:
      postgres: {condition: service_healthy}

  airflow-api:
    <<: *airflow
    command: [airflow, api-server, --host, 0.0.0.0, --port, "8080"]
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/api/v2/version')"]
      interval: 10s
      retries: 30

  airflow-dag-processor:
    <<: *airflow
    command: [airflow, dag-processor]

  airflow-scheduler:
    <<: *airflow
    command: [airflow, scheduler, --skip-serve-logs]
    depends_on:
      airflow-api: {condition: service_healthy}
      dask-scheduler: {condition: service_started}

  # Whoever reaches a Dask scheduler can run code on its workers, so its port is not published.
  dask-scheduler:
    <<: *notemill
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]

  dask-worker:
    <<: *notemill
    command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads, "1", --memory-limit, "0", --no-dashboard]
    environment: *storage
    volumes: [*data]
    depends_on:
      dask-scheduler: {condition: service_started}
    deploy:
      replicas: 2

volumes:
  airflow:
  postgres:
