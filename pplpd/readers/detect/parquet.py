"""Which columns of a Parquet table are the ends of its links."""

from dataclasses import replace

from pplpd.readers.detect.columns import Column, Table
from pplpd.readers.detect.request import Request
from pplpd.readers.detect.selection import describe_ends, describe_selection, partition_ends
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.parquet import Parquet
from pplpd.readers.source.source import Source


def describe_parquet(
    file: Parquet, source: Source, request: Request, described: Description
) -> Description:
    constants, examples = partition_ends(file.names, source, request), file.examples()
    examples += [[value] * max(map(len, examples)) for value in constants.values()]
    table = Table(source, [*file.names, *constants], [*map(Column, examples)])
    described = describe_ends(table, request, replace(described, constants=constants))
    return describe_selection(table, source.partition, request, described)
