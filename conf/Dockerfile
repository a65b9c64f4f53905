# An image for Kubernetes. Spark's own have Python 3.10, which is too old for cspm-spark.
#   docker build --file conf/Dockerfile --build-arg SPARK=4.0.1 --tag IMAGE .
# SPARK must be the version of the spark-submit that you use.
ARG SPARK=4.0.1
FROM apache/spark:${SPARK} AS spark

FROM python:3.11-slim-bookworm
ARG SPARK
# Spark's entry point needs tini, and libnss-wrapper for a user without a name.
RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless procps tini libnss-wrapper \
    && rm -rf /var/lib/apt/lists/*
COPY --from=spark /opt/entrypoint.sh /opt/entrypoint.sh

COPY pyproject.toml setup.py README.md LICENSE /tmp/source/
COPY cspm_spark /tmp/source/cspm_spark
# The kernels are compiled here, for any processor of this family.
ENV SPARK_HOME=/opt/spark NUMBA_CPU_NAME=generic
RUN pip install --no-cache-dir "pyspark==${SPARK}" /tmp/source \
    && rm -rf /tmp/source \
    && ln -s /usr/local/lib/python3.11/site-packages/pyspark /opt/spark \
    && python -m cspm_spark.cli.warm_up
COPY jobs /opt/cspm/jobs
# Add your store's connector here: COPY hadoop-aws-*.jar ... /opt/spark/jars/

RUN useradd --uid 185 --create-home spark
USER 185
WORKDIR /home/spark
ENTRYPOINT ["/opt/entrypoint.sh"]
