"""Smaller limits for the readers, so that a small file stands for a large one."""

import importlib

import pytest

# The module under fishpower.tables and the constant that hold each limit.
LIMITS = {
    "block_bytes": ("formats.delimited", "BLOCK_BYTES"),
    "head_bytes": ("formats.delimited", "_HEAD_BYTES"),
    "foot_bytes": ("formats.delimited", "FOOT_BYTES"),
    "labels_kept": ("formats.delimited", "_MAX_LABELS_KEPT"),
    "text_rows": ("formats.delimited", "BATCH_ROWS"),
    "parquet_rows": ("formats.parquet", "BATCH_ROWS"),
    "small_parquet_bytes": ("formats.parquet", "_SMALL_FILE_BYTES"),
    "feather_rows": ("formats.feather", "BATCH_ROWS"),
    "statistical_rows": ("formats.sas_spss_stata", "BATCH_ROWS"),
    "workbook_bytes": ("formats.excel", "MAX_BYTES"),
    "held_bytes": ("paths.origin", "MAX_BYTES_HELD"),
    "trusted_bytes": ("paths.origin", "_BYTES_HELD_ON_TRUST"),
    "chunk_bytes": ("paths.origin", "_CHUNK_BYTES"),
}


@pytest.fixture
def set_limits(monkeypatch):
    """Give a function that sets some of LIMITS until the test ends."""

    def set_them(**limits):
        for name, limit in limits.items():
            module, constant = LIMITS[name]
            monkeypatch.setattr(importlib.import_module(f"fishpower.tables.{module}"), constant, limit)

    return set_them


@pytest.fixture
def shrink_blocks(set_limits):
    """Give a function after which files are read in many blocks and many batches."""
    return lambda: set_limits(block_bytes=211, foot_bytes=150, text_rows=40, parquet_rows=40)
