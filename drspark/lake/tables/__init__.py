"""The schema of every table in the lake, a module for each group of commands. docs/tables.md explains them."""

from drspark.errors import InputError, suggestion
from drspark.lake.tables.assessment import *
from drspark.lake.tables.damage import *
from drspark.lake.tables.evaluation import *
from drspark.lake.tables.flexmeter import *
from drspark.lake.tables.inputs import *
from drspark.lake.tables.journals import *
from drspark.lake.tables.outlook import *
from drspark.lake.tables.settlement import *
from drspark.lake.tables.table import *

EVERY_TABLE = {table.name: table for table in list(globals().values()) if isinstance(table, Table)}
DAMAGE_FOUND_BY = {table.stage: table for table in EVERY_TABLE.values() if table.schema is DAMAGE_FOUND}
TABLES = {name: table for name, table in EVERY_TABLE.items() if table.is_public}


def table_named(name: str) -> Table:
    if name not in TABLES:
        raise InputError(f"There is no table '{name}'.{suggestion(name, TABLES)} The tables are: {', '.join(TABLES)}.")
    return TABLES[name]
