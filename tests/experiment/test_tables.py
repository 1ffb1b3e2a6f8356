import csv
import io

from jumpcontrol.experiment.tables import Table

TABLE = Table(
    ["name", "error_value"],
    [
        ["=SUM(A1), 50% of R&D", 1.23456789e-7],
        ["[a|b] $x_1$\n\\input{y}", None],
        ["-0.5", 12.3456],
        ["@café", -1.0],
    ],
)


def test_csv_keeps_digits_and_no_name_becomes_a_formula():
    assert list(csv.reader(io.StringIO(TABLE.csv())))[1:] == [
        ["'=SUM(A1), 50% of R&D", "1.23456789e-07"],
        ["[a|b] $x_1$\n\\input{y}", ""],
        ["-0.5", "12.3456"],
        ["'@café", "-1.0"],
    ]


def test_latex_and_markdown_show_names_as_text():
    latex, markdown = TABLE.latex().splitlines(), TABLE.markdown().splitlines()
    assert latex[2] == r"name & error\_value \\"
    assert latex[4] == r"=SUM(A1), 50\% of R\&D & 1.23e-07 \\"
    assert latex[5] == r"{[}a\textbar{}b] \$x\_1\$ \textbackslash{}input\{y\} &  \\"
    assert markdown[0] == "| name | error_value |"
    assert markdown[3] == r"| \[a\|b\] \$x_1\$ \\input{y} |  |"
