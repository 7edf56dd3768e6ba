from tests.core.asking.test_pace import run_job

__all__ = ["run_job"]
