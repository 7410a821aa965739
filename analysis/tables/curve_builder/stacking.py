"""Stacks the columns of a wide table into one, beside a column that labels the curves."""

from dataclasses import replace

from jjswitch.analysis.tables.formats import RawTable, TextColumn, concatenate_columns
from jjswitch.analysis.tables.messages import quote_text
from jjswitch.analysis.tables.schema import WideLayout


def stack_columns(table: RawTable, layout: WideLayout, notes: list[str]) -> RawTable:
    row_counts = layout.row_counts
    columns = [
        concatenate_columns(
            [table.columns[index].take_first(row_count) for row_count in row_counts.values()]
        )
        for index in layout.shared_indices
    ]
    values = concatenate_columns(
        [table.columns[i].take_first(row_count) for i, row_count in row_counts.items()]
    )
    if layout.label_title == "polarity" and layout.role == "height":
        values = values.drop_minus_signs()
    columns.append(replace(values, title=layout.value_title))
    if layout.label_title is not None:
        text = "\n".join(
            "\n".join([layout.labels[i]] * row_count) for i, row_count in row_counts.items()
        )
        metadata = values.get_metadata()
        metadata.update(title=layout.label_title, decimal=".")
        columns.append(TextColumn(text, **metadata))

    is_truncated = len(values) < len(layout.labels) * len(table)
    notes.append(
        f"Read {len(row_counts)} columns, from {quote_text(table.columns[min(row_counts)].title)} "
        f"on, as a {'sweep' if layout.label_title is None else 'curve'} each."
        + " Cells without a value at their ends were left out."
        * is_truncated
    )
    return replace(table, titles=[column.title for column in columns], columns=columns)
