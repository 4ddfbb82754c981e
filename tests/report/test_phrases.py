"""Notes are data, which are worded when they are shown."""

from dataclasses import replace

from cce.core.note import NoteKind
from cce.core.phrases import Condition, Figure, Fractions, Names, Terms, Wording
from cce.results.checks.collector import merged

KIND = NoteKind(
    "{terms} is rough in {fractions} where {group} (F = {f:.1f}).", advice="Drop {terms}."
)
DECILES = Fractions.of(["0-10%", "10-20%", "20-30%"], "fraction")


def rough(terms=("F", "age"), fractions=DECILES, group="sex = male", f=2.0):
    return KIND.note(terms=Terms(terms), fractions=fractions, group=Condition(group), f=f)


def test_labels_reach_the_names_of_a_note_and_neither_its_prose_nor_its_advice():
    note = replace(rough(), wording=Wording({"F": "Frailty", "sex": "Sex"}))
    assert str(note) == (
        "'Frailty' and 'age' is rough in fractions 0-10%, 10-20%, 20-30% where Sex = male "
        "(F = 2.0). Drop 'F' and 'age'."
    )


def test_in_print_only_a_run_of_fractions_is_given_by_its_ends():
    in_print = Wording(in_print=True)
    assert DECILES.worded(in_print) == "fractions 0-10% to 20-30%"
    assert Fractions.of(["0-10%", "10-20%", "90-100%"]).worded(in_print) == "0-10%, 10-20%, 90-100%"


def test_a_hidden_column_leaves_a_note():
    assert rough().without({"F"}).text.startswith("'age' is rough")
    assert rough().without({"F", "age"}) is None


def test_braces_in_a_name_are_no_template():
    note = NoteKind("{name} has {rows}.").note(name=Names.of("a{0}"), rows=Figure("{1} rows"))
    assert note.text == "'a{0}' has {1} rows."


def test_imputations_share_a_note_that_differs_only_in_its_figures():
    other_figures = rough(fractions=Fractions.of(["0-10%"]), f=3.5)
    (note,) = merged([[rough()], [other_figures]])
    assert note.text == f"{rough().text} This varies by imputation."
    assert merged([[rough()], [rough()]]) == [rough()]
    assert len(merged([[rough(group="dose = 1")], [rough(group="dose = 2")]])) == 2
