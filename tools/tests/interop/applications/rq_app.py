"""RQ: jobs that succeed, fail, and wait for another."""

import os

from redis import Redis
from rq import Queue
from rq.job import Job, JobStatus
from rq.results import Result


def outcome(job: Job) -> Result:
    while not (result := job.latest_result(timeout=2)):
        pass
    return result


queue = Queue(connection=Redis.from_url(os.environ["REDIS_URL"]))
failing = queue.enqueue("operator.truediv", 1, 0)
first = queue.enqueue("math.factorial", 5)
second = queue.enqueue("math.factorial", 6, depends_on=first)

assert outcome(first).return_value == 120
assert outcome(second).return_value == 720
assert "ZeroDivisionError" in str(outcome(failing).exc_string)
assert second.get_status() == JobStatus.FINISHED
assert queue.failed_job_registry.get_job_ids() == [failing.id]
assert queue.is_empty()
