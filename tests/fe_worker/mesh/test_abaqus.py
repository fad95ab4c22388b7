import numpy as np
import pytest

from fe_worker.mesh.build import build_mesh
from protocol.errors import InputError

# 4-5-6
# 1-2-3, and a node that no element uses
NODES = (
    "1, 0., 0.\n2, 1.D0,\n3, 2, 0, 0\n** a comment\n"
    "4, , 1.\n5, 1., 1., , 0.\n6, 2., 1.\n99, 5., 5.\n"
)
STRIP = (
    f"*Node, nset=All\n{NODES}*Element, type=CPS4R,\n elset=Body\n10, 1, 2,\n5, 4\n20, 2, 3, 6, 5\n"
)


@pytest.fixture
def load(tmp_path):
    def load(text, **files):
        for name, content in {"deck": text, **files}.items():
            path = tmp_path / "model" / f"{name.replace('_', '/')}.inp"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(content, "utf-8")
        return build_mesh("model/deck.inp", tmp_path.joinpath, {}).mesh

    return load


def nodes(mesh, name):
    return mesh.node_labels[mesh.groups[name].nodes].tolist()


def cells(mesh, name):
    return mesh.cell_labels[mesh.groups[name].cells].tolist()


def facets(mesh, name):
    rows = (mesh.node_labels[row] for block in mesh.groups[name].facets for row in block.nodes)
    return sorted(sorted(row.tolist()) for row in rows)


def test_sets(load):
    mesh = load(
        "*NSET, NSET=Odd, GENERATE\n1, 999999999, 2\n"
        + STRIP
        + '*nset, nset="left, edge"\n1, 4,\n*N SET, NSET = Both\nodd, "LEFT, EDGE", 6\n'
        "*Elset, elset=both,\ngenerate\n11, 20\n*Nset, nset=ODD\n2\n*NSET, NSET=of, ELSET=Both\n"
        "*Material, name=x\n*Elastic\n1., .3\n*Step\n*Node Print, nset=All\nU\n*End Step"
    )
    assert mesh.points.tolist() == [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]]
    assert nodes(mesh, "All") == [1, 2, 3, 4, 5, 6]
    assert nodes(mesh, "Odd") == [1, 2, 3, 5]
    assert (nodes(mesh, "Both"), cells(mesh, "Both")) == ([1, 3, 4, 5, 6], [20])
    assert nodes(mesh, "of") == [2, 3, 5, 6]
    assert cells(mesh, "Body") == [10, 20]


def test_surfaces(load):
    mesh = load(
        STRIP + "*Surface, name=top\nBody, S3\n20, s2\n*Surface, name=skin, type=ELEMENT\n10,\n"
        "*Surface, name=tips, type=NODE\n3, 1.\n6\n*Surface, name=die, type=SEGMENTS\nSTART, 0, 0"
    )
    assert facets(mesh, "top") == [[3, 6], [4, 5], [5, 6]]
    assert facets(mesh, "skin") == [[1, 2], [1, 4], [4, 5]]
    assert nodes(mesh, "tips") == [3, 6]


def test_a_shell_counts_its_faces_before_its_edges(load):
    mesh = load(
        STRIP.replace("CPS4R", "S4") + "*Surface,name=a\n10,S3\n20,E2\n*Surface,name=b\n10,S2"
    )
    assert (facets(mesh, "a"), cells(mesh, "b")) == ([[1, 2], [3, 6]], [10])


@pytest.mark.parametrize(
    ("kind", "corners", "faces"),
    [
        ("C3D4", "000 100 010 001", "123 142 243 341"),
        ("C3D6", "000 100 010 001 101 011", "123 465 1452 2563 3641"),
        ("C3D8I", "000 100 110 010 001 101 111 011", "1234 5876 1562 2673 3784 4851"),
    ],
)
def test_faces_are_numbered_as_in_the_calculix_manual(load, kind, corners, faces):
    rows = [f"{n}, {', '.join(at)}\n" for n, at in enumerate(corners.split(), 1)]
    text = f"*NODE\n{''.join(rows)}*ELEMENT,TYPE={kind}\n1,{','.join(row[0] for row in rows)}\n"
    for number, face in enumerate(faces.split(), 1):
        mesh = load(text + f"*SURFACE,NAME=a\n1,S{number}")
        assert facets(mesh, "a") == [sorted(map(int, face))]


def test_includes(load):
    mesh = load(
        "*Node\n*Include, input=nodes.inp\n*INCLUDE, INPUT=sub\\cells.inp\n2, 4, 5",
        nodes=NODES,
        sub_cells='*Element, type=T2D2, input="first.inp"\n',
        sub_first="1, 1, 4",
    )
    assert mesh.node_labels[mesh.blocks[0].nodes].tolist() == [[1, 4], [4, 5]]
    with pytest.raises(InputError, match=r"line 2 of model/a\.inp: .*includes itself"):
        load("*Include, input=a.inp", a="**\n*Include, input=./a.inp")
    with pytest.raises(InputError, match="more than 1000 included"):
        load("*Include, input=a.inp\n" * 40, a="*Include, input=b.inp\n" * 40, b="**")


def test_beams(load):
    mesh = load(f"*Node\n{NODES}*Element, type=B32\n1, 1, 2, 3, 99")
    assert mesh.points[mesh.blocks[0].nodes[0]].tolist() == [[0, 0, 0], [2, 0, 0], [1, 0, 0]]


def test_cylindrical_nodes(load):
    mesh = load("*Node, system=C\n1, 2., 0.\n2, 2., 90.\n*Element, type=T2D2\n1, 1, 2")
    assert mesh.points == pytest.approx(2 * np.eye(2))


def test_instances_are_placed_and_numbered_apart(load):
    mesh = load(
        f"*Part, name=P\n{STRIP}*Nset, nset=tip\n3\n*Surface, name=end\n20, S2\n*End Part\n"
        "*Part, name=unused\n*Node\n1, 7., 7.\n*End Part\n*Assembly, name=A\n"
        "*Instance, name=one, part=P\n*End Instance\n"
        "*Instance, name=two, part=p\n10., 0., 0.\n10., 0., 0., 10., 0., 2., 90.\n*End Instance\n"
        "*Nset, nset=tip, instance=two\n6\n*Nset, nset=mixed\none.tip, two.1\n"
        "*Elset, elset=first, instance=two, generate\n1, 10, 1\n*End Assembly"
    )
    assert cells(mesh, "Body") == [10, 20, 110, 120]
    assert (nodes(mesh, "tip"), nodes(mesh, "mixed")) == ([106], [3, 101])
    assert (cells(mesh, "first"), facets(mesh, "two.end")) == ([110], [[103, 106]])
    assert mesh.points[mesh.groups["two.tip"].nodes[0]] == pytest.approx([10, 2])


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*Element, type=SPRINGA\n1, 1, 2", "line 15: elements of type SPRINGA are not supported"),
        ("*Element\n1, 1, 2", "needs TYPE="),
        ("*Element, type=CPS3\n1, 1, 2\n2, 2, 3, 6", "does not have the 3 nodes"),
        ("*Element, type=CPS3\n1, 1, 2", "fewer than the 3 nodes"),
        ("*Element, type=CPS3\n10, 3, 6, 99", "element 10 is defined twice"),
        ("*Element, type=T2D2, elset=bar\n1, 1, 2\n*Solid Section, elset=BAR", "have a section"),
        ("*Node\n7, 0,5, 1,5", "line 16: .*not decimal commas"),
        ("*Node\n7, <width>", "expected a number, not '<width>'"),
        ("*Nset, nset=a\nAl", "did you mean 'All'"),
        ("*Nset, nset=a\n7", "node 7 is not defined, but used by the group 'a'"),
        ("*Nset, nset=a, generate\n7, 1", "GENERATE takes"),
        ("*Surface, name=a\nBody, S5", "has no face S5"),
        ("*Surface, name=a\n11, S1", "element 11 of this surface is not defined"),
        ("*Tie, name=a\nb, c", "TIE is not supported"),
        ("*Ngen\n1, 3", "NGEN is not supported"),
        ("*Include, input=gone.inp", "cannot include gone.inp"),
        ("*Instance, name=a, part=b", "there is no part 'b'"),
    ],
)
def test_what_cannot_be_used_is_refused_by_cause(load, more, message):
    with pytest.raises(InputError, match=f"deck.inp: .*{message}"):
        load(STRIP + more)
