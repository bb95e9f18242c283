"""The part of a model card that says how the model was trained.

A model may be published, so nothing here names a subject, a path, a host or a user.
"""

from typing import Any

from pydantic import BaseModel

from srdbm_dist.config.sections import Count, Split


class TrainingEnding(BaseModel):
    """How a training run ended.

    Attributes:
        reason: `schedule` if it ran its full length, `patience` if it stopped on a plateau, or
            `finish` if `srdbm finish` ended it.
        step: The last step that was taken.
        cooldown_steps: The number of last steps in which `srdbm finish` lowered the rate to zero.
        model_step: The step whose weights became the run's final model.
    """

    reason: str
    step: Count
    cooldown_steps: Count | None = None
    model_step: Count | None = None


class FirstStage(BaseModel):
    """The frozen model that `train.first_stage` named. A field is None if it was not recorded.

    Attributes:
        steps: The number of steps for which that model was trained.
        weights_sha256: The SHA-256 digest of that model's weights file.
    """

    steps: Count | None = None
    weights_sha256: str | None = None


class TrainingRecord(BaseModel):
    """The settings, data, software and hardware with which a model was trained.

    For a run of an earlier version of srdbm, little but the settings is known.

    Attributes:
        settings: The training settings by dotted key, without paths or the machine's settings.
        subjects: The number of subjects in each split.
        planned_steps: The run's planned length in steps, unless it had a time limit.
        ending: How the run ended. None if it had not ended, or if that was not recorded.
        left_schedule: Whether an extension gave the run other learning rates than `settings` give.
        first_stage: The frozen first stage, if there is one.
        precision: The number format that training last used, such as `bfloat16`.
        hardware: A phrase for each set of devices that worked on the run.
        libraries: The versions of Python and of the main libraries in the run's last job, by name.
    """

    settings: dict[str, Any]
    subjects: dict[Split, Count] = {}
    planned_steps: Count | None = None
    ending: TrainingEnding | None = None
    left_schedule: bool = False
    first_stage: FirstStage | None = None
    precision: str | None = None
    hardware: list[str] = []
    libraries: dict[str, str] = {}

    def own_steps(self, steps_trained: int) -> int | None:
        """Return a card's `steps_trained` without those of a first stage, or None if unknown."""
        earlier = self.first_stage.steps if self.first_stage else 0
        return None if earlier is None else steps_trained - earlier

    def is_checkpoint(self, steps_trained: int) -> bool:
        """Return whether a card with these `steps_trained` is of another step than the final model.

        The answer is false if the final model's step is not known.
        """
        final = (self.ending.model_step or self.ending.step) if self.ending else self.planned_steps
        return final is not None and self.own_steps(steps_trained) not in (None, final)
