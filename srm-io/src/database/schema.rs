//! Making, opening, migrating and deleting a store's file.
//!
//! SQLite finds a file's write-ahead log by name. So that no store meets the log of another, files are made
//! and deleted under an exclusive lock on their folder, and opened and closed under a shared one.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags};

use super::{StoreError, Transaction, checksum};
use crate::file::{FileId, folder_of};

/// A stored format.
#[derive(Debug)]
pub struct Schema {
    /// "card" or "device".
    pub name: &'static str,
    pub application_id: i32,
    /// The SQL that makes the tables of the present version.
    pub sql: &'static str,
    /// The SQL that turns version 1 into 2, then 2 into 3, and so on.
    pub migrations: &'static [&'static str],
}

/// An open store.
#[derive(Debug)]
pub struct Database {
    /// `None` only while it is dropped.
    connection: Option<Connection>,
    file: Option<(PathBuf, FileId)>,
}

type Fill<'a> = &'a dyn Fn(&Connection) -> rusqlite::Result<()>;

impl Schema {
    pub fn in_memory(&self, fill: Fill) -> Result<Database, StoreError> {
        let failed = |error| StoreError::sqlite(None, &error);
        let connection = Connection::open_in_memory().map_err(failed)?;
        connection.set_prepared_statement_cache_capacity(48);
        self.initialise(&connection, fill).map_err(failed)?;
        Ok(Database { connection: Some(connection), file: None })
    }

    /// Builds the file beside `path` and then links it in, so that nobody sees it half made.
    pub fn create(&self, path: &Path, fill: Fill) -> Result<(), StoreError> {
        let failed = |error: io::Error| {
            StoreError::new(Some(path), format_args!("cannot create it: {}", error.kind()))
        };
        let temporary = tempfile::NamedTempFile::with_prefix_in(".vsrm-", folder_of(path))
            .map_err(failed)?
            .into_temp_path();
        self.build(&temporary, fill).map_err(|error| StoreError::sqlite(Some(path), &error))?;

        let folder = File::open(folder_of(path)).map_err(failed)?;
        folder.lock().map_err(failed)?;
        if path.symlink_metadata().is_ok() {
            return Err(failed(ErrorKind::AlreadyExists.into()));
        }
        // The old log must be gone for good before the new file can appear.
        if remove_companions(path).map_err(failed)? {
            folder.sync_all().map_err(failed)?;
        }
        temporary.persist_noclobber(path).map_err(|error| failed(error.error))?;
        folder.sync_all().map_err(failed)
    }

    /// Opens the file, and brings it to the present version in one transaction.
    pub fn open(&self, path: &Path) -> Result<Database, StoreError> {
        let failed = |error| StoreError::sqlite(Some(path), &error);
        let real_path = path.canonicalize().unwrap_or_else(|_| path.into());
        let _shared = share_folder_of(&real_path);
        let connection = connect(&real_path).map_err(failed)?;
        if number(&connection, "application_id").map_err(failed)? != self.application_id {
            let cause = format_args!("this is not a vsrm {} store, or it is damaged", self.name);
            return Err(StoreError::new(Some(path), cause));
        }
        let version = number(&connection, "user_version").map_err(failed)?;
        if !(1..=self.version()).contains(&version) {
            let cause = format_args!(
                "the store has version {version} and this vsrm reads up to version {}; use a newer vsrm",
                self.version()
            );
            return Err(StoreError::new(Some(path), cause));
        }
        if version < self.version() {
            self.migrate(&connection).map_err(failed)?;
        }
        let id = FileId::of(&real_path).map_err(|error| StoreError::new(Some(path), error))?;
        Ok(Database { connection: Some(connection), file: Some((real_path, id)) })
    }

    fn version(&self) -> i32 {
        self.migrations.iter().fold(1, |version, _| version + 1)
    }

    fn build(&self, path: &Path, fill: Fill) -> rusqlite::Result<()> {
        let db = Connection::open(path)?;
        self.initialise(&db, fill)?;
        db.pragma_update(None, "journal_mode", "WAL")?;
        db.close().map_err(|(_, error)| error)
    }

    fn initialise(&self, db: &Connection, fill: Fill) -> rusqlite::Result<()> {
        checksum::register(db)?;
        let transaction = Transaction::begin(db, true)?;
        db.pragma_update(None, "application_id", self.application_id)?;
        db.pragma_update(None, "user_version", self.version())?;
        db.execute_batch(self.sql)?;
        fill(db)?;
        transaction.commit()
    }

    fn migrate(&self, db: &Connection) -> rusqlite::Result<()> {
        let transaction = Transaction::begin(db, true)?;
        // Another process may have been first.
        let found = number(db, "user_version")?;
        for (from, sql) in (1..).zip(self.migrations).filter(|(from, _)| *from >= found) {
            db.execute_batch(sql)?;
            db.pragma_update(None, "user_version", from + 1)?;
        }
        transaction.commit()
    }
}

impl Database {
    /// Whether its path no longer leads to the file that is open.
    pub fn is_deleted(&self) -> bool {
        self.file.as_ref().is_some_and(|(path, id)| !FileId::of(path).is_ok_and(|found| found == *id))
    }

    /// Fails if the file was deleted. A write to it would be acknowledged, and lost.
    pub fn require_present(&self) -> Result<(), StoreError> {
        match &self.file {
            Some((path, _)) if self.is_deleted() => {
                Err(StoreError::new(Some(path), "it was deleted or replaced while it was in use"))
            }
            _ => Ok(()),
        }
    }
}

impl std::ops::Deref for Database {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.connection.as_ref().expect("it is open until it is dropped")
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let _shared = self.file.as_ref().map(|(path, _)| share_folder_of(path));
        self.connection = None;
    }
}

/// Deletes a store's file and all that SQLite keeps beside it.
pub fn delete(path: &Path) -> io::Result<()> {
    let folder = File::open(folder_of(path))?;
    folder.lock()?;
    fs::remove_file(path)?;
    // A file that came back without its log would hold an older state.
    folder.sync_all()?;
    remove_companions(path)?;
    folder.sync_all()
}

/// Says whether there were any.
fn remove_companions(path: &Path) -> io::Result<bool> {
    let mut found = false;
    for suffix in ["-wal", "-shm", "-journal"] {
        let mut name = path.as_os_str().to_owned();
        name.push(suffix);
        match fs::remove_file(name) {
            Ok(()) => found = true,
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    Ok(found)
}

/// `None` if the folder cannot be read. Opening the store then fails too, or nobody can delete it.
fn share_folder_of(path: &Path) -> Option<File> {
    let folder = File::open(folder_of(path)).ok()?;
    folder.lock_shared().ok()?;
    Some(folder)
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let db = Connection::open_with_flags(path, flags)?;
    db.busy_timeout(Duration::from_secs(30))?;
    db.set_prepared_statement_cache_capacity(48);
    checksum::register(&db)?;
    db.execute_batch(
        "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON;
         PRAGMA cell_size_check = ON; PRAGMA cache_size = -512",
    )?;
    Ok(db)
}

fn number(db: &Connection, pragma: &str) -> rusqlite::Result<i32> {
    db.pragma_query_value(None, pragma, |row| row.get(0))
}
