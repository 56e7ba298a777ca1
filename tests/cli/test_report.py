"""The page, and that users' text stays text wherever it is shown."""

import base64
import csv
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from pianomlr._cli.output import csv_cell
from pianomlr._display.metrics import Metrics

LABELS = ["=1+1", "<b>x</b>", "[red]", "$x^$", "-1", "\x1b[31mred"]
COLUMN = '"><script>$\\bad$[/x]'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


def write_classes(labels, copies):
    with open("d.csv", "w", newline="") as file:
        rows = [[f"v{at}", label] for at, label in enumerate(labels)] * copies
        csv.writer(file).writerows([[COLUMN, "y"], *rows])


def test_awkward_labels_stay_text_everywhere(run):
    write_classes(LABELS, 4)
    fit = run("fit d.csv -t y -o m --cv --folds 2 --report r.html")
    shown = [label.replace("\x1b", "\\x1b") for label in LABELS]
    terminal = fit.out + run("evaluate m d.csv").out + run("inspect m").out
    assert all(text in terminal for text in [*shown, COLUMN]) and "\x1b" not in terminal

    page = Page("r.html")
    assert all(text in page.text for text in [*shown, COLUMN]) and "script" not in page.tags
    assert all(link.startswith(("#", "data:")) for link in page.links)
    for part in ("not held out", "Calibration", "Convergence", "Cross-validation", "Path"):
        assert part in page.text
    for image in (link for link in page.links if link.startswith("data:")):
        ElementTree.fromstring(base64.b64decode(image.partition(",")[2]))

    predicted = [row[0] for row in run("predict m d.csv").rows[1:7]]
    assert predicted == ["'=1+1", *shown[1:]]


def test_a_model_without_weights_has_a_report_too(run, plants):
    fit = run("fit plants.csv -t kind -o m --l1-ratio 1 --alpha 1e6 --report r.html")
    assert "Every weight is zero" in fit.out and "No weights." in Page("r.html").text


def test_many_classes_get_a_heat_map_and_their_own_features(run):
    labels = [f"class {number}" for number in range(30)]
    write_classes(labels, 3)
    Path("test.csv").write_bytes(Path("d.csv").read_bytes())
    run("fit d.csv -t y -o m --test test.csv --report r.html")
    text = Page("r.html").text
    assert "Commonest confusions" in text and "90 held-out rows" in text
    features = " ".join(text.partition("Top features per class")[2].split())
    assert all(f"{label} {COLUMN}=v{at} +" in features for at, label in enumerate(labels))


@pytest.mark.parametrize(
    ("label", "cell"),
    [
        ("-1", "-1"),
        ("+2.5e3", "+2.5e3"),
        ("-", "-"),
        ("-1+1", "'-1+1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("\t=1", '"\'\t=1"'),
        ("a;=1", '"a;=1"'),
        ('5" pipe,\nlong', '"5"" pipe,\nlong"'),
    ],
)
def test_cells_are_safe_in_a_spreadsheet(label, cell):
    assert csv_cell(label) == cell


def test_calibration_bins_by_the_predicted_probability():
    metrics = Metrics("", held_out=True)
    proba = np.array([[0.95, 0.05], [0.09, 0.91], [0.45, 0.55]])
    metrics.add(["a", "b"], np.array([0, 0, 1]), np.log(proba))
    np.testing.assert_allclose(metrics.calibration[:, [5, 9]], [[1, 2], [0.55, 1.86], [1, 1]])
