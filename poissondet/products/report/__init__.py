"""report.html: one offline page, made from the other products of an output folder."""
