"""The nightly run as an Airflow 3 DAG. Copy it to your DAGs folder. See docs/scheduling.md."""

import os
from datetime import timedelta
from functools import cached_property
from typing import Any

import pendulum
from airflow.providers.standard.hooks.subprocess import SubprocessHook
from airflow.sdk import DAG, BaseOperator, Context

try:
    from airflow.sdk.exceptions import AirflowException, AirflowFailException, AirflowSkipException
except ImportError:  # Airflow 3.0 and 3.1
    from airflow.exceptions import AirflowException, AirflowFailException, AirflowSkipException

# Change these. The paths are on Airflow's workers.
STUDY = "/opt/drspark/study.toml"
DRSPARK = ["/opt/drspark/.venv/bin/drspark"]
# On a cluster, in client mode, since in cluster mode spark-submit does not pass on drspark's exit code:
# DRSPARK = [
#     "/opt/drspark/dist/submit",
#     *("--master", "spark://HOST:7077", "--properties-file", "/opt/drspark/dist/conf/statewide.conf"),
#     "/opt/drspark/dist/jobs/command.py",
# ]
SCHEDULE = "0 4 * * *"
TIMEZONE = "America/Los_Angeles"
TIMEOUT = timedelta(hours=6)

BAD_INPUT = 2


class DrsparkOperator(BaseOperator):
    """Runs the command that its task is named after. BashOperator would retry whatever the exit code."""

    def __init__(self, *, is_monthly: bool = False, **options: Any) -> None:
        super().__init__(**options)
        self.is_monthly = is_monthly

    @cached_property
    def hook(self) -> SubprocessHook:
        return SubprocessHook()

    def execute(self, context: Context) -> None:
        if self.is_monthly and pendulum.instance(context["dag_run"].run_after).in_timezone(TIMEZONE).day != 1:
            raise AirflowSkipException("This runs on the first of the month.")
        variables = {**os.environ, "DRSPARK_LOG_FORMAT": "json"}
        code = self.hook.run_command([*DRSPARK, self.task_id, STUDY], env=variables).exit_code
        if code == BAD_INPUT:
            raise AirflowFailException("The inputs or settings have a fault, so trying again will not help.")
        if code:
            raise AirflowException(f"drspark exited with {code}.")

    def on_kill(self) -> None:
        self.hook.send_sigterm()


with DAG(
    "drspark_nightly",
    schedule=SCHEDULE,
    start_date=pendulum.datetime(2025, 1, 1, tz=TIMEZONE),
    catchup=False,  # one run reads everything that has arrived since the last
    max_active_runs=1,
    # The delay outlasts the lock that a killed run leaves.
    default_args={"retries": 2, "retry_delay": timedelta(minutes=10), "execution_timeout": TIMEOUT},
) as dag:
    (
        DrsparkOperator(task_id="run")
        >> DrsparkOperator(task_id="settle")
        >> DrsparkOperator(task_id="compact", is_monthly=True)
    )
