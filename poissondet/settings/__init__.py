"""All settings of a run. Recipe keys, Python keywords and options share these names."""

from poissondet.settings.cluster import ClusterSettings
from poissondet.settings.images import ImageSettings
from poissondet.settings.science import SearchSettings, SelectionSettings
from poissondet.settings.survey import SurveySettings


class Settings(ClusterSettings, SurveySettings, SelectionSettings, SearchSettings, ImageSettings):
    """The groups, as one flat set of keys."""
