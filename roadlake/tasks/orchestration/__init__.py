"""How steps are planned and run: fingerprints, Prefect tasks and worker processes."""
