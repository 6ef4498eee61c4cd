from ssio_constraints.wording import listed


def test_names_are_joined_as_in_a_sentence():
    assert [listed("abc"[:count]) for count in range(4)] == ["", "a", "a and b", "a, b and c"]
    assert listed("abc", last=" or ") == "a, b or c"


def test_a_long_list_counts_the_rest():
    assert listed(range(2002), 2) == "0, 1 and 2,000 more"


def test_a_name_cannot_steer_the_terminal():
    assert listed(["a\x1b[2J", "b\n"]) == r"a\x1b[2J and b\n"
