//! What a run keeps beside its history, so that a violation can be traced without a second run.

use std::cell::RefCell;
use std::fmt::Debug;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::PathBuf;

use crate::clock::Moment;

#[derive(Debug)]
pub struct Incident {
    pub time: Range<Moment>,
    pub kind: String,
    pub details: String,
}

pub struct Evidence {
    pub folder: Option<PathBuf>,
    pub faults: RefCell<Vec<Incident>>,
    /// Violations that show outside the history: what a sidecar did that it never should.
    pub complaints: RefCell<Vec<String>>,
}

impl Evidence {
    /// Each run gets a folder of its own under `parent`.
    pub fn new(parent: Option<PathBuf>) -> Self {
        let folder = parent.map(|parent| parent.join(format!("run-{}", std::process::id())));
        folder.iter().for_each(|folder| std::fs::create_dir_all(folder).expect("the folder can be made"));
        Self { folder, faults: RefCell::default(), complaints: RefCell::default() }
    }

    pub fn complain(&self, complaint: impl AsRef<str>) {
        let complaint = format!("{:?} {}", Moment::now(), complaint.as_ref());
        eprintln!("{complaint}");
        self.complaints.borrow_mut().push(complaint);
    }

    pub fn keep_log(&self, name: &str, log: impl AsRef<[u8]>) {
        self.append(name, |file| file.write_all(log.as_ref()));
    }

    /// One item a line.
    pub fn keep_list(&self, name: &str, items: &[impl Debug]) {
        self.append(name, |file| items.iter().try_for_each(|item| writeln!(file, "{item:?}")));
    }

    /// For a run that found nothing.
    pub fn discard(&self) {
        self.folder.iter().for_each(|folder| _ = std::fs::remove_dir_all(folder));
    }

    fn append(&self, name: &str, write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) {
        let Some(folder) = &self.folder else { return };
        let written = File::options().create(true).append(true).open(folder.join(name)).and_then(|file| {
            let mut file = BufWriter::new(file);
            write(&mut file).and_then(|()| file.flush())
        });
        if let Err(error) = written {
            eprintln!("could not write {name}: {error}");
        }
    }
}
