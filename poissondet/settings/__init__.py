"""All settings of a run. Recipe keys, Python keywords and options share these names."""

from poissondet.settings.cluster_settings import ClusterSettings
from poissondet.settings.input_settings import ImageSettings
from poissondet.settings.method_settings import SearchSettings, SelectionSettings
from poissondet.settings.survey_settings import SurveySettings


class Settings(ClusterSettings, SurveySettings, SelectionSettings, SearchSettings, ImageSettings):
    """The groups, as one flat set of keys."""
