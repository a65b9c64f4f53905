"""`cspm report` for spark-submit, with the same flags."""

from cspm_spark.cli import run

if __name__ == "__main__":
    run("report")
