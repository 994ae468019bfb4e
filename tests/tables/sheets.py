"""Write {sheet name: rows} as a workbook. None is an empty cell."""

import datetime


def cells(rows):
    return ((i, j, cell) for i, row in enumerate(rows) for j, cell in enumerate(row) if cell is not None)


def write_xlsx(path, sheets):
    import xlsxwriter

    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, j, cell in cells(rows):
                sheet.write(i, j, cell)


def write_xls(path, sheets):
    import xlwt

    book, as_date = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for i, j, cell in cells(rows):
            sheet.write(i, j, cell, *([as_date] if isinstance(cell, datetime.date) else []))
    book.save(str(path))


def write_ods(path, sheets):
    from odf import opendocument, table, text

    def element(cell):
        if cell is None:
            return table.TableCell()
        if isinstance(cell, datetime.date):
            return table.TableCell(valuetype="date", datevalue=str(cell))
        if not isinstance(cell, str):
            return table.TableCell(valuetype="float", value=cell)
        words = table.TableCell(valuetype="string")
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
