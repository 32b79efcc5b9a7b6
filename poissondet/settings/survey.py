"""Settings of the survey products."""

from poissondet.settings.base import Group


class SurveySettings(Group):
    """A change of these redoes no fit."""
