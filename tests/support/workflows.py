from datetime import timedelta

from temporalio import workflow


@workflow.defn
class Run:
    @workflow.run
    async def run(self, activity: str, arguments: list, queue: str) -> dict:
        return await workflow.execute_activity(
            activity,
            args=arguments,
            task_queue=queue,
            start_to_close_timeout=timedelta(seconds=60),
            heartbeat_timeout=timedelta(seconds=3),
        )
