"""Makes a small file stand for a large one: many blocks, many batches, and a short head."""

from fishpower.tables.formats import delimited, parquet


def shrink_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 211)
    monkeypatch.setattr(delimited, "FOOT_BYTES", 150)
    monkeypatch.setattr(delimited, "BATCH_ROWS", 40)
    monkeypatch.setattr(parquet, "BATCH_ROWS", 40)
