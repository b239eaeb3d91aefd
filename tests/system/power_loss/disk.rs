//! What strace saw a command do to files, and what a disk may hold if power fails partway.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use srm_core::Random;

pub(super) const TRACED: &str = "openat,write,pwrite64,ftruncate,fsync,fdatasync,rename,renameat,renameat2,link,\
                                 linkat,unlink,unlinkat,mkdir,mkdirat";
const SECTOR: usize = 512;

#[derive(Debug, Clone)]
pub(super) enum Event {
    Create(PathBuf),
    MakeFolder(PathBuf),
    /// With no offset, at the end.
    Write(PathBuf, Option<usize>, Vec<u8>),
    Truncate(PathBuf, usize),
    Sync(PathBuf),
    Link {
        from: PathBuf,
        to: PathBuf,
        keeps_old: bool,
    },
    Unlink(PathBuf),
    /// A command has reported success.
    Acknowledged,
}

/// Reads the output of `strace -z -y -xx`, and keeps what happened under `root`.
pub(super) fn events(log: &str, root: &Path) -> Vec<Event> {
    let event = |line: &str| {
        let (call, rest) = line.split_once(' ')?.1.trim_start().split_once('(')?;
        let (arguments, _) = rest.rsplit_once(") = ")?;
        let arguments: Vec<_> =
            arguments.split(", ").filter(|argument| !argument.starts_with("AT_FDCWD")).collect();
        let bytes = |index: usize| {
            let escaped = arguments[index].split(['"', '<', '>']).nth(1)?;
            hex::decode(escaped.replace("\\x", "")).ok()
        };
        let path = |index: usize| {
            let path = PathBuf::from(String::from_utf8(bytes(index)?).ok()?);
            // SQLite rebuilds its shared memory after a crash.
            path.strip_prefix(root)
                .ok()
                .filter(|path| !path.to_string_lossy().ends_with("-shm"))
                .map(PathBuf::from)
        };
        Some(match call {
            "write" if bytes(1)? == b"acknowledged\n" => Event::Acknowledged,
            "write" => Event::Write(path(0)?, None, bytes(1)?),
            "pwrite64" => Event::Write(path(0)?, arguments[3].parse().ok(), bytes(1)?),
            "openat" if arguments[1].contains("O_CREAT") => Event::Create(path(0)?),
            "mkdir" | "mkdirat" => Event::MakeFolder(path(0)?),
            "ftruncate" => Event::Truncate(path(0)?, arguments[1].parse().ok()?),
            "fsync" | "fdatasync" => Event::Sync(path(0)?),
            "unlink" | "unlinkat" => Event::Unlink(path(0)?),
            "openat" => return None,
            _ => Event::Link { from: path(0)?, to: path(1)?, keeps_old: call.starts_with("link") },
        })
    };
    log.lines().filter_map(event).collect()
}

#[derive(Clone, Copy)]
enum Node {
    Folder,
    File(usize),
}

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

#[derive(Clone, Default)]
struct File {
    durable: Vec<u8>,
    unsynced: Vec<Change>,
    length: usize,
}

/// One atomic change to the names in a folder.
type Renaming = Vec<(PathBuf, Option<Node>)>;

#[derive(Clone, Default)]
pub(super) struct Disk {
    files: Vec<File>,
    names: BTreeMap<PathBuf, Node>,
    durable_names: BTreeMap<PathBuf, Node>,
    unsynced_names: Vec<Renaming>,
}

/// Each file's bytes, and `None` for each folder.
pub(super) type Tree = BTreeMap<PathBuf, Option<Vec<u8>>>;

impl Disk {
    /// A disk that durably holds what `root` holds now.
    pub(super) fn holding(root: &Path) -> Self {
        let mut disk = Self::default();
        let mut folders = vec![root.to_owned()];
        while let Some(folder) = folders.pop() {
            for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                let name = path.strip_prefix(root).unwrap().to_owned();
                if path.is_dir() {
                    disk.names.insert(name, Node::Folder);
                    folders.push(path);
                } else {
                    let durable = std::fs::read(path).unwrap();
                    disk.names.insert(name, Node::File(disk.files.len()));
                    disk.files.push(File { length: durable.len(), durable, unsynced: Vec::new() });
                }
            }
        }
        disk.durable_names = disk.names.clone();
        disk
    }

    pub(super) fn apply(&mut self, event: &Event) {
        match event.clone() {
            Event::Create(path) if !self.names.contains_key(&path) => {
                self.files.push(File::default());
                self.rename(vec![(path, Some(Node::File(self.files.len() - 1)))]);
            }
            Event::MakeFolder(path) => self.rename(vec![(path, Some(Node::Folder))]),
            Event::Unlink(path) => self.rename(vec![(path, None)]),
            Event::Link { from, to, keeps_old } => {
                let node = Some(self.names[&from]);
                self.rename(vec![(to, node), (from, node.filter(|_| keeps_old))]);
            }
            Event::Write(path, offset, bytes) => {
                let file = self.file(&path);
                let offset = offset.unwrap_or(file.length);
                file.length = file.length.max(offset + bytes.len());
                file.unsynced.push(Change::Write(offset, bytes));
            }
            Event::Truncate(path, length) => {
                let file = self.file(&path);
                file.length = length;
                file.unsynced.push(Change::Truncate(length));
            }
            Event::Sync(path) if matches!(self.names.get(&path), Some(Node::File(_))) => {
                let file = self.file(&path);
                file.durable = file.after_loss(&mut || true);
                file.unsynced.clear();
            }
            Event::Sync(folder) => {
                for renaming in
                    self.unsynced_names.extract_if(.., |names| names[0].0.parent() == Some(&folder))
                {
                    rename_in(&mut self.durable_names, &renaming);
                }
            }
            Event::Create(_) | Event::Acknowledged => {}
        }
    }

    /// What is left if each unsynced sector and name reaches the disk with this chance in 256.
    pub(super) fn after_loss(&self, chance: u16, random: &mut Random) -> Tree {
        let mut survives = || u16::from(random.array::<1>()[0]) < chance;
        let mut names = self.durable_names.clone();
        self.unsynced_names
            .iter()
            .filter(|_| survives())
            .for_each(|renaming| rename_in(&mut names, renaming));
        let is_reachable =
            |path: &Path| path.ancestors().all(|part| part == Path::new("") || names.contains_key(part));
        let mut tree = Tree::new();
        for (path, node) in names.iter().filter(|(path, _)| is_reachable(path)) {
            let bytes = match node {
                Node::Folder => None,
                Node::File(index) => Some(self.files[*index].after_loss(&mut survives)),
            };
            tree.insert(path.clone(), bytes);
        }
        tree
    }

    fn file(&mut self, path: &Path) -> &mut File {
        let Some(Node::File(index)) = self.names.get(path) else { panic!("{} is no file", path.display()) };
        &mut self.files[*index]
    }

    fn rename(&mut self, renaming: Renaming) {
        rename_in(&mut self.names, &renaming);
        self.unsynced_names.push(renaming);
    }
}

fn rename_in(names: &mut BTreeMap<PathBuf, Node>, renaming: &Renaming) {
    for (path, node) in renaming {
        match node {
            Some(node) => names.insert(path.clone(), *node),
            None => names.remove(path),
        };
    }
}

impl File {
    fn after_loss(&self, survives: &mut dyn FnMut() -> bool) -> Vec<u8> {
        let mut bytes = self.durable.clone();
        for change in &self.unsynced {
            match change {
                Change::Truncate(length) if survives() => bytes.resize(*length, 0),
                Change::Truncate(_) => {}
                Change::Write(offset, written) => {
                    let (first, rest) = written.split_at(written.len().min(SECTOR - offset % SECTOR));
                    let mut at = *offset;
                    for piece in std::iter::once(first).chain(rest.chunks(SECTOR)) {
                        if survives() {
                            bytes.resize(bytes.len().max(at + piece.len()), 0);
                            bytes[at..at + piece.len()].copy_from_slice(piece);
                        }
                        at += piece.len();
                    }
                }
            }
        }
        bytes
    }
}
