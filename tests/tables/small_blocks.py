"""Makes a small file stand for a large one: many blocks, many batches, and a short head."""

from fishpower.tables import blocks, delimited, parquet


def shrink_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 211)
    monkeypatch.setattr(blocks, "FOOT_BYTES", 150)
    monkeypatch.setattr(delimited, "BATCH_ROWS", 40)
    monkeypatch.setattr(parquet, "BATCH_ROWS", 40)
