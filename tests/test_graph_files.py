import gzip
import json
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import trainer
from problems import close
from scipy import io, sparse

import decentral_torch as dt
from decentral_torch.training.files.graphs import read_topology

SITES = ["Aix", "Bern", "São Bento", "York"]
GRAPH = nx.Graph()
GRAPH.add_nodes_from(SITES)
GRAPH.add_edges_from(
    [("York", "Aix"), ("Aix", "São Bento"), ("Aix", "Bern"), ("Bern", "São Bento")]
)
WEIGHTED = GRAPH.copy()
nx.set_edge_attributes(WEIGHTED, dict(zip(GRAPH.edges, [0.5, 1.5, 2, 3], strict=True)), "weight")
PLAIN = "".join(f"{a},{b}\n" for a, b in GRAPH.edges)
STRONG = "".join(f"{a},{b},{w}\n" for a, b, w in WEIGHTED.edges(data="weight"))
W = pd.DataFrame(dt.Topology(GRAPH).matrix.numpy(), SITES, SITES)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "réseau 1.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_topology(str(path), **options)

    return read


def forms(clean, header):
    return [
        clean,
        header + clean,
        header.upper() + clean,
        ("hospital_a,hospital_b" + header[13:] + clean).encode("utf-16"),
        clean.encode("utf-8-sig"),
        clean.encode("cp1252"),
        clean.replace(",", ";").replace(".", ","),
        clean.replace(",", "\t").replace("\n", "\r\n"),
        clean.replace(",", " , ").replace("\n", "\r"),
        clean.replace("São Bento", '"São Bento"').replace(",", "   "),
        "# who talks\n\n" + clean.replace("\n", "  # agreed\n\n"),
        "Hospital links\n\n" + header + clean + ",,\n",
        "#" * 80 + "\n" + "// /* a */ /* b */ //" * 20 + "\n" + clean,
        "Links, as of May\n" + header + clean,
    ]


CASES = [(content, GRAPH) for content in forms(PLAIN, "source,target\n")]
CASES += [(content, WEIGHTED) for content in forms(STRONG, "source,target,weight\n")]
CASES += [
    ("\n".join(nx.generate_graphml(WEIGHTED)), WEIGHTED),
    (
        "\n".join(
            nx.generate_graphml(nx.convert_node_labels_to_integers(GRAPH, label_attribute="name"))
        ),
        GRAPH,
    ),
    ("\n".join(nx.generate_gml(WEIGHTED)).encode("utf-16"), WEIGHTED),
    (json.dumps(nx.node_link_data(WEIGHTED, edges="links")), WEIGHTED),
    (json.dumps(nx.node_link_data(GRAPH.to_directed(), edges="edges")), GRAPH),
    (nx.to_pandas_edgelist(WEIGHTED)[["weight", "target", "source"]].to_csv(index=False), WEIGHTED),
    (nx.to_pandas_edgelist(WEIGHTED).to_csv(), WEIGHTED),
    (W.to_csv(), GRAPH),
    (W.iloc[::-1].to_csv(sep=";", decimal=","), GRAPH),
    ("Weights\n" + W.to_csv(index=False), GRAPH),
    (nx.to_pandas_adjacency(GRAPH, dtype=int).to_csv(), GRAPH),
    (nx.to_pandas_adjacency(WEIGHTED).to_csv(), WEIGHTED),
]


@pytest.mark.parametrize("sites", [None, SITES])
@pytest.mark.parametrize("case", range(len(CASES)))
def test_each_form_gives_the_same_graph(case, sites, read):
    content, graph = CASES[case]
    topology = read(content, sites=sites)
    assert sorted(topology.nodes) == SITES
    order = [topology.nodes.index(site) for site in SITES]
    assert sites is None or order == [0, 1, 2, 3]
    close(topology.matrix[order][:, order], dt.Topology(graph, "weighted").matrix)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0 1\n1 2\n", nx.path_graph(3)),
        ("1 0\n", nx.path_graph(2)),
        ("2 3 {}\n0 1 {}\n1 2 {'weight': 1}\n", nx.path_graph(4)),
        ("u v\n0 1\n1 2\n", nx.path_graph(3)),
        ("0 1 1\n1 2 1\n2 0 1\n", nx.cycle_graph(3)),
        ("0 1 0\n1 0 1\n0 1 0\n", nx.path_graph(3)),
        ("0.67 0.33 0\n0.33 0.33 0.33\n0 0.33 0.67\n", nx.path_graph(3)),
    ],
)
def test_numbered_nodes(content, expected, read):
    close(read(content).matrix, dt.Topology(expected).matrix, 0.01)


def test_excel_and_npy(tmp_path):
    nx.to_pandas_edgelist(WEIGHTED).to_excel(tmp_path / "g.xlsx", index=False)
    close(
        read_topology(tmp_path / "g.xlsx", SITES).matrix, dt.Topology(WEIGHTED, "weighted").matrix
    )
    np.save(tmp_path / "g.npy", W)
    close(read_topology(tmp_path / "g.npy").matrix, dt.Topology(GRAPH).matrix)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (
            PLAIN.replace("York", "Yrok"),
            {"sites": SITES},
            "table: 'Yrok'; in the table but not in the graph: 'York'",
        ),
        ("Oslo,Rome\n" + PLAIN, {"sites": SITES, "header": False}, "Oslo"),
        ("Oslo,Rome\n" + PLAIN, {}, "topology.header=true"),
        (PLAIN + "Oslo,Rome\n", {}, "disconnected"),
        ("8 9\n0 1\n1 2\n", {}, "disconnected"),
        (PLAIN + "Oslo\n", {}, "row 5"),
        (STRONG.replace("1.5", "l.5"), {}, "row 2"),
        ("a,b,count,remark\n" + STRONG.replace("1.5", "n/a").replace("\n", ",ok\n"), {}, "row 3"),
        (STRONG + "Bern,Aix,9\n", {}, "twice"),
        ("0 1 2\n1 0 3\n2 3 0\n", {}, "topology.format="),
        ("0.5 0.5\n0.4 0.6\n", {}, "not symmetric"),
        ("0.5 0.2\n0.2 0.5\n", {}, "not doubly stochastic"),
        ("\n".join(nx.generate_gml(nx.DiGraph([(0, 1)]))), {}, "topology.symmetrize=true"),
        ("<graphml><graph", {}, "not a graph in graphml"),
        ('{"nodes": []}', {}, "not a graph in json"),
        ('{"nodes": [{"id": 0}], "links": [{"source": 0, "target": 1}]}', {}, "links name 1"),
        ("0 1 0 1\n1 0 l 0\n0 1 0 1\n1 0 1 0\n", {}, "row 2, column 3"),
        ("# nothing\n", {}, "no links"),
    ],
)
def test_a_fault_is_named(content, options, cause, read):
    with pytest.raises(ValueError, match=re.escape(cause)):
        read(content, **options)


def test_names_match_in_any_letter_case(read):
    assert read(PLAIN + "AIX,york\n").nodes == tuple(read(PLAIN).nodes)
    close(read(PLAIN.upper(), sites=SITES).matrix, dt.Topology(GRAPH).matrix)


def test_the_file_sets_the_number_of_agents(cli):
    links = ["topology=file", f"topology.path={trainer.ROOT}/examples/links.csv"]
    assert "agents=5, but the graph has 4" in cli.refusal(*links, "agents=5")


def lines(generated):
    return "\n".join(generated) + "\n"


NUMPY = nx.relabel_nodes(WEIGHTED, lambda name: name.replace(" ", "_"))
nx.set_edge_attributes(
    NUMPY, {(a, b): np.float64(w) for a, b, w in NUMPY.edges(data="weight")}, "weight"
)
PAJEK = "*Vertices 4\n" + "".join(f'{i} "{name}"\n' for i, name in enumerate(SITES, 1))
FRAME = nx.to_pandas_edgelist(WEIGHTED, "origin", "destination").rename(columns={"weight": "count"})
BACK = FRAME.rename(columns={"origin": "destination", "destination": "origin"})
FORMATS = [
    (lines(nx.generate_gexf(WEIGHTED)), WEIGHTED),
    (lines(nx.generate_gexf(GRAPH)).replace("www.gexf.net/1.2draft", "gexf.net/1.3"), GRAPH),
    (lines(nx.generate_pajek(WEIGHTED)), WEIGHTED),
    (PAJEK + "*Arcs\n*Edges\n1 4\n1 3\n1 2\n2 3\n", GRAPH),
    (PAJEK + "*Arcs\n1 4\n4 1\n*Edgeslist\n1 2 3\n2 3\n", GRAPH),
    (json.dumps(nx.adjacency_data(WEIGHTED)), WEIGHTED),
    (
        lines(nx.generate_gml(nx.MultiGraph([*GRAPH.edges] * 2)))
        .replace("multigraph 1", "")
        .replace("key 1", "key 0")
        .replace("&#227;", "ã"),
        GRAPH,
    ),
    (gzip.compress(PLAIN.encode()), GRAPH),
    ("4,4\n" + PLAIN, GRAPH),
    ("4,4\n" + STRONG, WEIGHTED),
    (FRAME.assign(remark="ok", year=2024).to_csv(index=False), WEIGHTED),
    (FRAME.iloc[:, ::-1].to_csv(index=False), WEIGHTED),
    (FRAME.iloc[:, ::-1].to_csv(index=False, header=["trips", "to_site", "from_site"]), WEIGHTED),
    (FRAME.iloc[:, ::-1].to_csv(index=False, header=["trips", "here", "there"]), WEIGHTED),
    (FRAME.iloc[:, ::-1].to_csv(index=False, header=["id", "target", "source"]), GRAPH),
]


@pytest.mark.parametrize("case", range(len(FORMATS)))
def test_each_format_gives_the_same_graph(case, read):
    content, graph = FORMATS[case]
    topology = read(content)
    order = [topology.nodes.index(site) for site in SITES]
    close(topology.matrix[order][:, order], dt.Topology(graph, "weighted").matrix)


def test_weights_in_their_other_places(read):
    expected = dt.Topology(WEIGHTED, "weighted").matrix
    both = pd.concat(
        [FRAME.assign(count=FRAME["count"] + 0.25), BACK.assign(count=BACK["count"] - 0.25)]
    )
    with pytest.raises(ValueError, match=r"topology\.symmetrize=true"):
        read(both.to_csv(index=False))
    close(read(both.to_csv(index=False), sites=SITES, symmetrize=True).matrix, expected)
    close(read(lines(nx.generate_edgelist(NUMPY)), sites=SITES).matrix, expected)
    some = WEIGHTED.copy()
    some.graph["edge_default"] = {"weight": some["Aix"]["Bern"].pop("weight")}
    close(read(lines(nx.generate_graphml(some))).matrix, expected)


def test_formats_with_numbered_nodes(read, tmp_path):
    graph = nx.Graph([(0, 1), (0, 2), (0, 3), (1, 2), (2, 3)])
    matrix, expected = nx.to_scipy_sparse_array(graph), dt.Topology(graph).matrix
    edges = "".join(f"{a + 1} {b + 1}\n" for a, b in graph.edges)
    for content in (
        "4 5\n" + edges,
        "4 4 5\n" + edges,
        "Links\n4 5\n" + edges,
        "*Vertices 4\n*Edges\n" + edges,
    ):
        close(read(content).matrix, expected)
    assert read("4 5\n" + edges, header=False).num_agents == 5
    with pytest.raises(ValueError, match="may count 4 nodes and 9 links, but 4 and 5"):
        read("4 9\n" + edges)
    close(read("4 9\n" + edges, header=True).matrix, expected)
    close(read("4\n" + lines(" ".join(map(str, row)) for row in matrix.toarray())).matrix, expected)
    io.mmwrite(tmp_path / "g.mtx", matrix, field="pattern", symmetry="symmetric")
    io.mmwrite(tmp_path / "w.mtx", expected.numpy())
    sparse.save_npz(tmp_path / "g.npz", matrix)
    nx.write_adjlist(graph, tmp_path / "g.adjlist.gz")
    (tmp_path / "even.adjlist").write_text("1 2 4\n2 1 3\n3 2 4\n4 1 3\n")
    for name in ("g.mtx", "w.mtx", "g.npz", "g.adjlist.gz"):
        close(read_topology(tmp_path / name).matrix, expected)
    close(read_topology(tmp_path / "even.adjlist").matrix, dt.Topology.ring(4).matrix)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("// links\nstrict graph G {\n a -- b;\n}\n", "DOT"),
        ("digraph {\n graph [rankdir=LR];\n a -> b\n}", "DOT"),
        ("c about\np edge 2 1\ne 1 2\n", "DIMACS"),
        ("DL n=2\ndata:\n0 1\n1 0\n", "UCINET DL"),
        (b"MATLAB 5.0 MAT-file", "MATLAB"),
    ],
)
def test_a_format_that_is_not_read_is_named(content, name, read):
    with pytest.raises(ValueError, match=f"in the {name} format"):
        read(content)


@pytest.mark.parametrize("suffix", ["txt", "npz", "mtx"])
def test_dense_and_sparse_matrices_are_judged_alike(suffix, tmp_path):
    def topology(matrix, **options):
        file, matrix = tmp_path / f"g.{suffix}", np.array(matrix)
        save = {"npz": sparse.save_npz, "mtx": io.mmwrite}.get(suffix)
        save(file, sparse.csr_array(matrix)) if save else np.savetxt(file, matrix)
        return read_topology(str(file), **options)

    assert topology([[7.5, 2.5], [2.5, 3.0]]).links.count == 1  # strengths, with loops
    with pytest.raises(ValueError, match="not doubly stochastic"):
        topology([[0.5, 0.2], [0.2, 0.5]])
    assert topology([[0.5, 0.2], [0.2, 0.5]], weights="weighted").links.count == 1
