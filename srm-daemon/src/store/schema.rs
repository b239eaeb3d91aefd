//! The card's stored format.
//!
//! Each row has a checksum, `sum`. A row that goes missing has none to fail, so where its absence could
//! refill or double rights, a second index (a "twin") is asked as well.

use srm_io::database::Schema;

macro_rules! tables_of_version_2 {
    () => {
        "CREATE TABLE setup (settings TEXT NOT NULL, trust TEXT NOT NULL, sum INTEGER NOT NULL);
         CREATE TABLE usage (
             used INTEGER NOT NULL, entries INTEGER NOT NULL, last_handle INTEGER NOT NULL,
             sum INTEGER NOT NULL);
         CREATE TABLE esfs (
             handle INTEGER PRIMARY KEY, ro_id TEXT NOT NULL, size INTEGER NOT NULL,
             verified INTEGER NOT NULL, hold TEXT, issuer BLOB, esf BLOB NOT NULL, sum INTEGER NOT NULL);
         CREATE INDEX esfs_by_id ON esfs (ro_id);
         CREATE INDEX esfs_twin ON esfs (ro_id);
         CREATE TABLE IF NOT EXISTS contents (
             content_id TEXT, handle INTEGER, PRIMARY KEY (content_id, handle)) WITHOUT ROWID;
         CREATE TABLE departures (
             ro_id TEXT PRIMARY KEY, moved_out TEXT NOT NULL, sum INTEGER NOT NULL) WITHOUT ROWID;
         CREATE INDEX departures_twin ON departures (ro_id);
         CREATE TABLE log (
             device BLOB, id BLOB, instruction INTEGER, digest BLOB NOT NULL, result BLOB NOT NULL,
             sum INTEGER NOT NULL, PRIMARY KEY (device, id)) WITHOUT ROWID;
         CREATE INDEX log_twin ON log (id, device) WHERE instruction IS NOT 0x46;
         CREATE TABLE images (name TEXT PRIMARY KEY, image TEXT NOT NULL, sum INTEGER NOT NULL);"
    };
}

pub(crate) const SCHEMA: Schema = Schema {
    name: "card",
    application_id: i32::from_be_bytes(*b"SRMc"),
    sql: concat!(tables_of_version_2!(), "INSERT INTO usage VALUES (0, 0, 0, checksum(0, 0, 0));"),
    // The tables get new names, so that an older vsrm which still has the file open fails on them.
    migrations: &[concat!(
        tables_of_version_2!(),
        "INSERT INTO setup SELECT *, checksum(settings, trust) FROM card;
         INSERT INTO usage SELECT *, checksum(used, entries, last_handle) FROM totals;
         INSERT INTO esfs SELECT handle, ro_id, size, verified, hold, NULL, esf,
             checksum(handle, size, verified, hold, NULL, esf) FROM rights;
         INSERT INTO departures SELECT *, checksum(ro_id, moved_out) FROM history;
         INSERT INTO log SELECT *, checksum(device, id, instruction, digest, result) FROM operations;
         INSERT INTO images SELECT *, checksum(name, image) FROM snapshots;
         DROP TABLE card; DROP TABLE totals; DROP TABLE rights; DROP TABLE history; DROP TABLE operations;
         DROP TABLE snapshots;"
    )],
};
