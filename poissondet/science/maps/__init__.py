"""Stewart's two maps: the Cash statistic and the sensitivity."""
