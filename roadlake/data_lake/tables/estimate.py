"""What `estimate` stores."""

from roadlake.data_lake.tables.table import CORRIDOR, TS, TableSpec, number, text

_STATE = {
    "corridor": CORRIDOR,
    "milepost": number("Centre of the cell; the same every day while the end stations and `cell_mi` stay.", 4),
    "ts": TS,
    "speed_mph": number("Mean speed.", 1),
    "speed_sd_mph": number("A detector here should read within 1.645 of these, nine times in ten.", 1),
    "density_vpmpl": number("Vehicles per mile and lane; NULL on a corridor where no station counts.", 1),
    "flow_vph": number("Vehicles per hour, all lanes together; NULL on a corridor where no station counts.", 0),
    "method": text("The method that made the row."),
}

CORRIDOR_STATE = TableSpec("corridor_state", "estimate", _STATE)
CORRIDOR_STATE_ALSO = TableSpec("corridor_state_also", "estimate", _STATE)  # the stored methods that were not chosen
CORRIDOR_PARAMETERS = TableSpec(
    "corridor_parameters",
    "estimate",
    {
        "corridor": CORRIDOR,
        "method": text("The method that fitted it."),
        "parameter": text("Its name, which ends in its unit if it has one."),
        "milepost": number("Where it holds; NULL for the whole corridor.", 4),
        "value": number("The fitted value.", 4),
    },
)
