"""A historian's export holds raw counts and whole words under the nodes' identifiers."""

from selfopt.history import ReadOptions
from selfopt.host.setup import load_setup
from selfopt.replay.data_file import replay_data_file
from tests.support.mock_dcs import write_agent_file


def test_raw_columns_are_decoded_and_named_ones_are_not(tmp_path):
    path = write_agent_file(
        tmp_path,
        "opc.tcp://127.0.0.1:1",
        cycle={"period": "1s"},
        y={"node": "s=T", "index": 2, "scale": 0.1, "in_service": {"node": "s=Word", "bit": 1}},
        u={"node": "s=SP", "scale": 0.01},
    )
    words = [0x102, 0x102, 0x102, 0x100]
    for header, values in (("T[2],SP", "60,400"), ("y,u", "6,4")):
        rows = [f"2026-01-01 00:00:0{n},{values},{word}" for n, word in enumerate(words)]
        (tmp_path / "data.csv").write_text("\n".join([f"time,{header},Word", *rows]))
        trace = replay_data_file(load_setup(path), tmp_path / "data.csv", ReadOptions()).trace
        assert list(trace.modes) == ["active"] * 3 + ["holding"]
        assert (trace.series["c"]["u"][1], trace.series["setpoint"]["u"][1]) == (1.0, 4.0)
