"""All settings of a run. Recipe keys, Python keywords and options share these names."""

from poissondet.settings.cluster_settings import ClusterSettings
from poissondet.settings.input_settings import ImageSettings
from poissondet.settings.method_settings import SearchSettings, SelectionSettings
from poissondet.settings.survey_settings import SurveySettings

_LEAST_COLUMN_CM2 = 1e10
"""Far below any real column, and far above one in XSPEC's unit or as a logarithm."""


class Settings(ClusterSettings, SurveySettings, SelectionSettings, SearchSettings, ImageSettings):
    """The groups, as one flat set of keys."""

    def notes(self) -> list[str]:
        """What the user must be told of settings that are allowed, but hardly meant."""
        notes = []
        if self.false_per_field is not None and "min_likelihood" in self.model_fields_set:
            notes.append(
                f"false_per_field = {self.false_per_field:g} sets the threshold, so min_likelihood "
                f"= {self.min_likelihood:g} is not used. Leave out the first to use the second."
            )
        if 0 < self.nh_cm2 < _LEAST_COLUMN_CM2:
            notes.append(
                f"nh_cm2 = {self.nh_cm2:g} absorbs nothing. Give the column in atoms per cm², such "
                "as 3e20, and neither in units of 1e22 nor as a logarithm."
            )
        return notes
