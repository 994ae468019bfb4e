"""Write {sheet name: rows} as a workbook. None is an empty cell, and text that begins with # an error."""

import datetime
from typing import NamedTuple


class Merged(NamedTuple):
    value: object
    rows: int
    columns: int = 1


def cells(rows):
    return ((i, j, cell) for i, row in enumerate(rows) for j, cell in enumerate(row) if cell is not None)


def is_error(cell):
    return cell in ("#DIV/0!", "#REF!")


def write_xlsx(path, sheets):
    import xlsxwriter

    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        as_time = book.add_format({"num_format": "[h]:mm"})
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, j, cell in cells(rows):
                if isinstance(cell, Merged):
                    sheet.merge_range(i, j, i + cell.rows - 1, j + cell.columns - 1, cell.value)
                elif isinstance(cell, datetime.timedelta):
                    sheet.write(i, j, cell / datetime.timedelta(1), as_time)
                elif is_error(cell):
                    sheet.write_formula(i, j, "=1/0", None, cell)
                else:
                    sheet.write(i, j, cell)


def write_xls(path, sheets):
    import xlwt

    book, as_date = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for i, j, cell in cells(rows):
            if isinstance(cell, Merged):
                sheet.write_merge(i, i + cell.rows - 1, j, j + cell.columns - 1, cell.value)
            elif isinstance(cell, datetime.timedelta):
                sheet.write(i, j, cell / datetime.timedelta(1), xlwt.easyxf(num_format_str="[h]:mm"))
            elif is_error(cell):
                sheet.row(i).set_cell_error(j, cell)
            else:
                sheet.write(i, j, cell, *([as_date] if isinstance(cell, datetime.date) else []))
    book.save(str(path))


def write_ods(path, sheets):
    from odf import opendocument, table, text

    def element(cell, **spans):
        if cell is None:
            return table.TableCell()
        if isinstance(cell, Merged):
            return element(cell.value, numberrowsspanned=cell.rows, numbercolumnsspanned=cell.columns)
        if isinstance(cell, datetime.timedelta):
            minutes, seconds = divmod(int(cell.total_seconds()), 60)
            time = f"PT{minutes // 60:02}H{minutes % 60:02}M{seconds:02}S"
            return table.TableCell(valuetype="time", timevalue=time)
        if isinstance(cell, datetime.date):
            return table.TableCell(valuetype="date", datevalue=str(cell))
        if not isinstance(cell, str):
            return table.TableCell(valuetype="float", value=cell, **spans)
        words = table.TableCell(valuetype="string", **spans)
        words.addElement(text.P(text=cell))
        return words

    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        sheet = table.Table(name=name)
        for row in rows:
            line = table.TableRow()
            for cell in row or [None]:
                line.addElement(element(cell))
            sheet.addElement(line)
        book.spreadsheet.addElement(sheet)
    book.save(str(path))


WRITERS = {"xlsx": write_xlsx, "xls": write_xls, "ods": write_ods}
