# The nightly run as a Databricks bundle. In this folder: databricks bundle deploy. See docs/scheduling.md.

# Change these.
variables:
  package:
    description: The folder that scripts/package made, copied to a volume
    default: /Volumes/main/drspark/files/dist
  study:
    default: /Volumes/main/drspark/files/study.toml
  lake:
    default: s3://BUCKET/drspark/lake
  instance_profile:
    description: The role by which the cluster reads the inputs and writes the lake
    default: arn:aws:iam::ACCOUNT:instance-profile/drspark
  runtime:
    default: 17.3.x-scala2.13
  node_type:
    description: 8 cores and 32 GB, with a local disk
    default: m6id.2xlarge
  workers:
    default: 8
  schedule:
    default: 0 0 4 * * ?
  timezone:
    default: America/Los_Angeles
  alert:
    description: Who is told of a failure
    default: team@example.com

bundle:
  name: drspark

targets:
  nightly:
    default: true

resources:
  jobs:
    drspark_nightly:
      name: drspark_nightly
      schedule:
        quartz_cron_expression: ${var.schedule}
        timezone_id: ${var.timezone}
        pause_status: UNPAUSED
      max_concurrent_runs: 1
      queue:
        enabled: false # one run reads everything that has arrived since the last
      timeout_seconds: 43200
      email_notifications:
        on_failure: ["${var.alert}"]
      job_clusters:
        - job_cluster_key: drspark
          new_cluster:
            spark_version: ${var.runtime}
            node_type_id: ${var.node_type}
            num_workers: ${var.workers}
            data_security_mode: SINGLE_USER
            aws_attributes:
              instance_profile_arn: ${var.instance_profile}
            spark_env_vars:
              DRSPARK_PACKAGE: ${var.package}
              DRSPARK_LOG_FORMAT: json
            init_scripts:
              - volumes:
                  destination: ${var.package}/conf/schedulers/databricks_init.sh
      # No task is retried, since Databricks would retry bad input too.
      tasks:
        - task_key: run
          job_cluster_key: drspark
          spark_python_task:
            python_file: dbfs:${var.package}/jobs/command.py
            parameters: [run, "${var.study}", --lake, "${var.lake}", --engine, spark]
        - task_key: settle
          depends_on: [{ task_key: run }]
          job_cluster_key: drspark
          spark_python_task:
            python_file: dbfs:${var.package}/jobs/command.py
            parameters: [settle, "${var.study}", --lake, "${var.lake}", --engine, spark]
        - task_key: first_of_the_month
          depends_on: [{ task_key: settle }]
          condition_task: { left: "{{job.start_time.day}}", op: LESS_THAN, right: "2" }
        - task_key: compact
          depends_on: [{ task_key: first_of_the_month, outcome: "true" }]
          job_cluster_key: drspark
          spark_python_task:
            python_file: dbfs:${var.package}/jobs/command.py
            parameters: [compact, "${var.study}", --lake, "${var.lake}", --engine, spark]
