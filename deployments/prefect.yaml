# A deployment for a work pool. Copy this file, set the paths and the schedule, and see docs/operations.md.
name: surveyfill
# Nothing is built or pulled: the worker has surveyfill installed, and the paths are on its machine.
build: null
push: null
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $SURVEYFILL_FOLDER }}"

deployments:
  - name: survey
    entrypoint: surveyfill.flows.deployment.survey
    parameters:
      spec: survey.yaml
      out: out/survey
      store: .surveyfill
    schedules:
      - cron: "0 6 * * 1"
        timezone: UTC
    concurrency_limit: 1
    work_pool:
      name: surveyfill
