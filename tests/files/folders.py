"""Small data folders, written as users' programs write them."""

import re

import xlsxwriter

import knockon

AGENTS = "id,equity,total_assets\nB1,10,100\nB2,20,150\n"
EXPOSURES = "creditor,debtor,amount\nB1,B2,5\n"
LOAN = [("B1", "B2", 5)]


def write(folder, settings=None, **files):
    """The clean tables, less those that are given or are None. `a_csv` is the file a.csv."""
    named = {".".join(name.rsplit("_", 1)): content for name, content in files.items()}
    stems = {name.split(".")[0] for name in named}
    clean = {f"{stem}.csv": text for stem, text in (("agents", AGENTS), ("exposures", EXPOSURES)) if stem not in stems}
    for name, content in (clean | named | {"knockon.toml": settings}).items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if callable(content):
            content(path)
        elif content is not None:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def load(folder, settings=None, **files):
    return knockon.load(write(folder, settings, **files))


def entry(table, file, keys=""):
    return f'[[{table}]]\nfile = "{file}"\n{keys}\n'


def loans(system):
    return sorted(system.exposures.select("creditor", "debtor", "amount").rows())


def told(system):
    return " ".join([*system.notes, *system.warnings])


def workbook(then=None, **sheets):
    """A writer of these sheets. `then` gets the workbook, to do more with it."""

    def write_to(path):
        with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for number, row in enumerate(rows):
                    sheet.write_row(number, 0, row)
            if then:
                then(book)

    return write_to


def pasted(message):
    """A knockon.toml of the entry that a message starts, with the first setting that it gives."""
    remedy, _, start = str(message).partition(" Start that entry")
    table, file = re.search(r'(\[\[\w+\]\]), and then (file = ".*?")', start).groups()
    setting = re.search(r'\b[a-z_]+ = ("[^"]*"|\[.*?\]|\{.*?\}|true)', remedy)[0]
    return "\n".join([table, file, setting])
