"""What each schema derives from the rows of the one before. Migrating runs it, and so does restoring a backup."""

BACKFILLS = {
    "0002": (
        "UPDATE ingests SET clock_layout = 'unknown' WHERE format IN ('raw', 'dds', 'pds', 'chdo') AND stored > 0",
        "INSERT INTO statements"
        " (id, digest, name, description, sequence, stages, parameters, uplink, execution, arrival, packet,"
        " execution_stated)"
        " SELECT id, digest, name, description, sequence, stages, parameters, uplink, execution, arrival, packet,"
        " execution <> uplink FROM commands",
        "INSERT INTO turns (account, turn) SELECT account, min(id) - 1152921504606846976 FROM requests"
        " WHERE account IS NOT NULL AND account NOT IN (SELECT account FROM turns) GROUP BY account",
    ),
}
