apiVersion: v1
kind: ConfigMap
metadata:
  name: dask
data:
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES: "1"
  # Dask would pause for good a worker whose one task is large.
  DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE: "False"
  # Dask's 1,000 messages to each worker would fill the scheduler's memory.
  DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH: "10"
  HOME: /tmp
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: recipe
data:
  survey.toml: |
    inputs = ["s3://my-bucket/manifest.csv"]
    scheduler = "tls://scheduler:8786"
    tls_ca_file = "/tls/ca.crt"
    tls_cert = "/tls/tls.crt"
    tls_key = "/tls/tls.key"
    worker_timeout_s = 900
