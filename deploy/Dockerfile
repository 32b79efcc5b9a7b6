# One image for the client, the scheduler and the workers. From the top of the checkout:
#   docker build -f deploy/Dockerfile -t poissondet:2.0.0 .
FROM python:3.13-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY poissondet /source/poissondet
RUN python -m venv /opt/poissondet && /opt/poissondet/bin/pip install --no-cache-dir "/source[s3]"

FROM python:3.13-slim
COPY --from=build /opt/poissondet /opt/poissondet
RUN useradd --uid 10001 --create-home poissondet
# Kernels are compiled for the node's own processor at first use, so they are not in the image.
ENV PATH=/opt/poissondet/bin:$PATH \
    POISSONDET_CACHE=/tmp/poissondet \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1
USER 10001
WORKDIR /home/poissondet
CMD ["poissondet", "--help"]
