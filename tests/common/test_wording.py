from poissondet.common.wording import GroupedMessages


def test_messages_that_differ_only_in_numbers_and_names_are_told_once():
    of_fields = {
        "b": [
            "pn_soft: 12 pixels of /x/b.fits are empty.",
            "mos: 1,300 pixels of c.fits are empty.",
        ],
        "c": ["The PSF is 20% too wide.", "pn: 9 pixels of d.fits are empty."],
        "a": ["The PSF is 8.5% too narrow."],
    }
    for order in (sorted(of_fields), reversed(of_fields)):
        grouped = GroupedMessages()
        for field in order:
            grouped.add(of_fields[field], field)
        assert grouped.lines() == [
            "b: pn_soft: 12 pixels of /x/b.fits are empty. (3 like this, in 2 fields.)",
            "a: The PSF is 8.5% too narrow.",
            "c: The PSF is 20% too wide.",
        ]
