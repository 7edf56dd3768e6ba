"""Workbooks of each format, as pandas and other libraries write them."""

import io

import networkx as nx
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt

from tests.readers.exports import NUMBERS, WORDS, workbook


def indexed(links, engine):
    """pandas merges the cells of an index that repeats."""
    frame = pd.DataFrame(sorted(links), columns=["source", "target"]).assign(weight=1.5)
    frame.set_index(["source", "target"]).to_excel(file := io.BytesIO(), engine=engine, startcol=1)
    return file.getvalue()


@pytest.mark.parametrize(("engine", "links"), [("openpyxl", WORDS), ("odf", NUMBERS)])
def test_a_merged_cell_holds_for_each_of_its_rows(load, engine, links):
    loaded = load(indexed(links, engine))
    assert loaded.equals(nx.Graph(links)) and not loaded.report.warnings


def test_an_old_workbook_with_a_title_merged_cells_and_a_hidden_sheet(load):
    book = xlwt.Workbook()
    old, sheet = book.add_sheet("old"), book.add_sheet("calls")
    old.visibility = 1
    for column, cells in enumerate([("source", "eve"), ("target", "fay")]):
        for row, cell in enumerate(cells):
            old.write(row, column, cell)
    sheet.write_merge(0, 0, 0, 1, "Calls in May")
    sheet.write(1, 0, "caller")
    sheet.write_merge(2, 3, 0, 0, 31)
    for row, cell in enumerate(["callee", 47, "José"], 1):
        sheet.write(row, 1, cell)
    book.save(file := io.BytesIO())
    assert load(file.getvalue()).links == {("31", "47"), ("31", "José")}


def test_a_hidden_sheet_is_read_only_if_it_is_named_or_alone(load):
    def hiding(**sheets):
        book = openpyxl.load_workbook(io.BytesIO(workbook(**sheets)))
        book["old"].sheet_state = "veryHidden"
        book.save(file := io.BytesIO())
        return file.getvalue()

    old = [("source", "target"), *NUMBERS]
    assert load(hiding(links=WORDS, old=old)).equals(nx.Graph(WORDS))
    assert load(hiding(links=WORDS, old=old), sheet="old").equals(nx.Graph(NUMBERS))
    alone = load(hiding(cover=[["Our calls"]], old=old))
    assert alone.equals(nx.Graph(NUMBERS)) and "`sheet`" in alone.report.warnings[0]


def test_formulas_that_were_never_calculated(load, refusal):
    def with_formulas(column, value):
        with xlsxwriter.Workbook(file := io.BytesIO()) as book:
            sheet = book.add_worksheet()
            for row, cells in enumerate([("source", "target", "weight"), *NUMBERS]):
                sheet.write_row(row, 0, cells)
            sheet.write_formula(2, column, "=A2+16", value=value)
        return file.getvalue()

    assert "row 3 has formulas that were never" in load(with_formulas(1, 0)).report.warnings[0]
    assert not load(with_formulas(1, 47)).report.warnings
    assert not load(with_formulas(2, 0)).report.warnings
    assert "never calculated" in refusal(workbook(links=[("src", "dst"), (1, "=A2"), (2, "=A3")]))
