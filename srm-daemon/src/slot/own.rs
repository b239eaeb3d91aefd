use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use srm_core::pki::{Certificate, PkiError};
use srm_core::reply::Profile;
use srm_core::{Atr, AtrError, Protocol, Random, StatusWord};
use srm_io::StoreError;
use srm_io::database::{Database, Transaction};

use crate::card::config::{CardConfig, Settings};
use crate::slot::faults::Faults;
use crate::slot::power::Power;
use crate::slot::session::{Lost, Session};
use crate::store::pool::Pool;
use crate::store::schema::SCHEMA;
use crate::store::tables::Tables;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Atr(#[from] AtrError),
    #[error(transparent)]
    Pki(#[from] PkiError),
    #[error("not a usable card image: {0}")]
    Image(String),
    #[error("{action}: {source}")]
    Io { action: String, source: std::io::Error },
    /// The request cannot be met; the text says why.
    #[error("{0}")]
    Refused(String),
}

/// Why a command changed nothing.
pub(crate) enum Failure {
    Status(StatusWord),
    Sqlite(rusqlite::Error),
    Store(StoreError),
    Lost(Lost),
}

impl From<StatusWord> for Failure {
    fn from(status: StatusWord) -> Self {
        Self::Status(status)
    }
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

/// A card. Clones are the same card; each [`Session`] is one reader's contact with it.
///
/// Several processes may open one card file at once: nothing about rights is cached outside a transaction.
#[derive(Clone)]
pub struct Card(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub settings: Settings,
    pub atr: Atr,
    pub path: Option<PathBuf>,
    /// `None` while the pool has it closed.
    pub database: Mutex<Option<Database>>,
    pub recently_used: AtomicBool,
    /// Set when the file, opened again, turned out to hold another card.
    is_replaced: AtomicBool,
    pub pool: OnceLock<Arc<Pool>>,
    pub random: Mutex<Random>,
    pub power: Power,
    pub faults: Faults,
}

impl Card {
    /// Makes a card in a new file that only its owner can read.
    ///
    /// # Errors
    /// If the ATR is not valid, the file exists or it cannot be written.
    pub fn create(path: impl AsRef<Path>, config: CardConfig) -> Result<Self, Error> {
        config.settings.atr()?;
        SCHEMA.create(path.as_ref(), &|db| Tables(db).initialise(&config.settings, config.trust.as_ref()))?;
        Self::open(path)
    }

    /// # Errors
    /// If the file is missing, damaged or from a newer version.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let db = SCHEMA.open(path)?;
        let settings = Tables(&db).settings().map_err(|error| StoreError::sqlite(Some(path), &error))?;
        Self::new(settings, Some(path.into()), db)
    }

    /// A card that lasts as long as the value does. Its state survives simulated power cuts.
    ///
    /// # Errors
    /// If the ATR is not valid.
    pub fn in_memory(config: CardConfig) -> Result<Self, Error> {
        let db = SCHEMA.in_memory(&|db| Tables(db).initialise(&config.settings, config.trust.as_ref()))?;
        Self::new(config.settings, None, db)
    }

    fn new(settings: Settings, path: Option<PathBuf>, db: Database) -> Result<Self, Error> {
        Ok(Self(Arc::new(Shared {
            atr: settings.atr()?,
            settings,
            path,
            database: Mutex::new(Some(db)),
            recently_used: AtomicBool::new(true),
            is_replaced: AtomicBool::new(false),
            pool: OnceLock::new(),
            random: Mutex::new(Random::system()),
            power: Power::default(),
            faults: Faults::default(),
        })))
    }

    /// A freshly powered session with its own selection, chains and secure channel.
    pub fn session(&self) -> Session {
        Session::new(self.clone())
    }

    pub fn profile(&self) -> Profile {
        self.0.settings.profile(self.protocol())
    }

    pub fn protocol(&self) -> Protocol {
        self.0.settings.protocol
    }

    pub fn atr(&self) -> &Atr {
        &self.0.atr
    }

    /// `None` on an open card.
    pub fn certificate(&self) -> Option<&Certificate> {
        self.0.settings.identity.as_ref().map(|identity| identity.certificate())
    }

    /// Runs a command of the session powered in `epoch`. This is the one place where a write can be torn.
    pub(crate) fn command<T>(
        &self,
        epoch: u64,
        writes: bool,
        work: impl FnOnce(Tables) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let Shared { power, faults, .. } = &*self.0;
        self.with_database(|db| {
            // Power may have failed while this session waited for its turn.
            power.check(epoch).map_err(Failure::Lost)?;
            let before = db.total_changes();
            let transaction = Transaction::begin(db, writes)?;
            let value = work(Tables(db))?;
            if db.total_changes() == before {
                transaction.commit()?;
                return Ok(value);
            }
            db.require_present()?;
            let write = faults.before_write(power).map_err(Failure::Lost)?;
            transaction.commit()?;
            faults.after_write(write, power).map_err(Failure::Lost)?;
            Ok(value)
        })
    }

    /// Runs the operator's work in one transaction, out of reach of faults.
    pub(crate) fn operate<T>(
        &self,
        writes: bool,
        work: impl FnOnce(Tables) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        self.with_database(|db| {
            db.require_present()?;
            let done = Transaction::begin(db, writes).and_then(|transaction| {
                let value = work(Tables(db))?;
                transaction.commit().map(|()| value)
            });
            done.map_err(|error| self.store_error(&error))
        })
    }

    /// Whether its file has been deleted, or now holds another card.
    pub(crate) fn is_deleted(&self) -> bool {
        let is_file_gone = || self.0.path.as_ref().is_some_and(|path| !path.exists());
        match self.with_database(|db| Ok::<_, StoreError>(db.is_deleted())) {
            Ok(is_deleted) => is_deleted,
            Err(_) => is_file_gone() || self.0.is_replaced.load(Ordering::Relaxed),
        }
    }

    pub(crate) fn store_error(&self, error: &rusqlite::Error) -> StoreError {
        StoreError::sqlite(self.0.path.as_deref(), error)
    }

    fn with_database<T, E: From<StoreError>>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut slot = self.0.database.lock();
        self.0.recently_used.store(true, Ordering::Relaxed);
        match &*slot {
            Some(db) => work(db),
            None => work(slot.insert(self.reopen()?)),
        }
    }

    fn reopen(&self) -> Result<Database, StoreError> {
        let path = self.0.path.as_deref();
        let place = self.0.pool.get().map(|pool| pool.make_room());
        let db = SCHEMA.open(path.ok_or_else(|| StoreError::new(None, "the card was deleted"))?)?;
        let id = Tables(&db).id().map_err(|error| self.store_error(&error))?;
        if id != self.0.settings.id.to_string() {
            self.0.is_replaced.store(true, Ordering::Relaxed);
            return Err(StoreError::new(path, "the file now holds another card"));
        }
        if let Some(place) = place {
            place.fill(self);
        }
        Ok(db)
    }
}

impl std::fmt::Debug for Card {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Card({})", self.0.settings.id)
    }
}
