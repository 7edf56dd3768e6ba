"""One small graph, and ways to write it down."""

import io
import zipfile

import networkx as nx
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

WORDS = [("eve", "gus"), ("fay", "gus"), ("eve", "hal"), ("fay", "hal"), ("hal", "ida")]
NUMBERS = [(31, 47), (29, 47), (31, 58), (29, 58), (58, 62)]


def lines(template, links):
    """`{n}` counts the rows from 1, and `{i}` from 0."""
    return "".join(template.format(*ends, i=i, n=i + 1) + "\n" for i, ends in enumerate(links))


def lists(template, separator, links):
    graph = nx.Graph(links)
    return lines(template, [(node, separator.join(map(str, graph[node]))) for node in graph])


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def parquet(columns, **options):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, **options)
    return file.getvalue()


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()
