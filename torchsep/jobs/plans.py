"""What each job of a run needs, and how the jobs are shared among ranks and their processes."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

from torchsep.jobs.inputs import Job, cause_of
from torchsep.jobs.ranks import Rank
from torchsep.jobs.records import Result
from torchsep.jobs.task import Task


@dataclass
class Plan:
    job: Job
    result: Result
    parts: list[float]  # the seconds of each
    error: str | None = None
    taken: list[int] = field(default_factory=list)  # those of this rank

    @classmethod
    def of(cls, job: Job, task: Task) -> "Plan":
        try:
            if (cause := job.error) is None:
                return cls(job, task.result(job), task.parts(job))
        except Exception as error:
            cause = cause_of(error)
        return cls(job, job.result(task.description, step=task.step), [], cause)

    @property
    def layout(self) -> list[int]:
        """A compressed file's length is an estimate, which another release may make otherwise."""
        return [len(self.parts), self.job.header.length][: 1 + self.job.header.is_compressed]

    @property
    def seconds(self) -> float:
        """Those of audio that this rank takes."""
        return sum(self.parts[n] for n in self.taken) if self.parts else self.job.header.seconds


def share_of(plans: Iterable[Plan], rank: Rank) -> list[Job]:
    """Find a rank's jobs, and note which of their parts it takes."""
    units = defaultdict[Hashable, list[tuple[Plan, int, float]]](list)
    for plan in plans:
        plan.taken = []
        for index, length in enumerate(plan.parts or [plan.job.header.seconds]):
            units[plan.job.group or (plan.job, index)].append((plan, index, length))
    listed, mine = list(units.values()), dict[Job, None]()
    places = rank.shard([sum(length for *_, length in unit) for unit in listed])
    for plan, index, _ in (member for place in places for member in listed[place]):
        mine[plan.job] = None
        plan.taken += [index] if plan.parts else []
    return list(mine)


def by_recordings(plans: Iterable[Plan], most: int) -> list[list[Job]]:
    """Deal whole recordings out, to as many processes as they can keep busy."""
    by_source = defaultdict(list)
    for plan in plans:
        by_source[plan.job.source].append(plan)
    recordings = list(by_source.values())
    seconds = [sum(plan.seconds for plan in own) for own in recordings]
    count = min(most, round(sum(seconds) / (max(seconds) or 1)))
    shards = (Rank(index, count).shard(seconds) for index in range(count))
    return [[plan.job for place in shard for plan in recordings[place]] for shard in shards]
