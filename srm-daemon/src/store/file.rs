//! A card's database, in a file or in memory.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use srm_core::CardId;
use srm_io::StoreError;
use srm_io::database::{Database, Transaction};

use super::pool::{OpenPermit, Pool, Pooled};
use super::schema::SCHEMA;
use super::tables::Tables;

pub(crate) struct Store {
    card: CardId,
    path: Option<PathBuf>,
    pooled: Arc<Pooled>,
    pool: OnceLock<Arc<Pool>>,
    /// Set when the file, opened again, turned out to hold another card.
    is_replaced: AtomicBool,
}

impl Store {
    pub(crate) fn new(card: CardId, path: Option<PathBuf>, database: Database) -> Self {
        let pooled = Arc::new(Pooled { database: Mutex::new(Some(database)), recently_used: true.into() });
        Self { card, path, pooled, pool: OnceLock::new(), is_replaced: false.into() }
    }

    /// From now on the pool may close the file. `permit` was taken before it was opened.
    pub(crate) fn join(&self, pool: &Arc<Pool>, permit: OpenPermit) {
        if self.path.is_some() && self.pool.set(pool.clone()).is_ok() {
            permit.fill(&self.pooled);
        }
    }

    pub(crate) fn close(&self) {
        *self.pooled.database.lock() = None;
    }

    /// Whether its file has been deleted, or now holds another card.
    pub(crate) fn is_deleted(&self) -> bool {
        let is_file_gone = || self.path.as_ref().is_some_and(|path| !path.exists());
        match self.with_database(|db| Ok::<_, StoreError>(db.is_deleted())) {
            Ok(is_deleted) => is_deleted,
            Err(_) => is_file_gone() || self.is_replaced.load(Ordering::Relaxed),
        }
    }

    /// Runs the operator's work in one transaction, out of reach of faults.
    pub(crate) fn operate<T>(
        &self,
        writes: bool,
        work: impl FnOnce(Tables) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        self.with_database(|db| {
            db.require_present()?;
            let failed = |error| self.error(&error);
            let transaction = Transaction::begin(db, writes).map_err(failed)?;
            let value = work(Tables(db)).map_err(failed)?;
            transaction.commit().map_err(failed)?;
            Ok(value)
        })
    }

    pub(crate) fn error(&self, error: &rusqlite::Error) -> StoreError {
        StoreError::sqlite(self.path.as_deref(), error)
    }

    pub(crate) fn with_database<T, E: From<StoreError>>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut database = self.pooled.database.lock();
        self.pooled.recently_used.store(true, Ordering::Relaxed);
        let db = match &mut *database {
            Some(db) => db,
            closed => closed.insert(self.reopen()?),
        };
        let _counted = db.enter()?;
        work(db)
    }

    fn reopen(&self) -> Result<Database, StoreError> {
        let path = self.path.as_deref();
        let permit = self.pool.get().map(|pool| pool.make_room());
        let db = SCHEMA.open(path.ok_or_else(|| StoreError::new(None, "the card was deleted"))?)?;
        let id = Tables(&db).id().map_err(|error| self.error(&error))?;
        if id != self.card.to_string() {
            self.is_replaced.store(true, Ordering::Relaxed);
            return Err(StoreError::new(path, "the file now holds another card"));
        }
        if let Some(permit) = permit {
            permit.fill(&self.pooled);
        }
        Ok(db)
    }
}
