//! Reads boots and shutdowns from wtmp, and from wtmpdb, which is taking its place.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use rusqlite::{Connection, OpenFlags};

use super::{Event, Sign};

const FILES: [&str; 2] = ["/var/log/wtmp.1", "/var/log/wtmp"];
const DATABASES: [&str; 2] = ["/var/lib/wtmpdb/wtmp.db", "/var/log/wtmp.db"];
/// Records that are read, from the end.
const MAX_RECORDS: u64 = 20_000;
/// A record's length, and where its seconds are. glibc keeps x86-64's as they were with 32 bits.
const LAYOUT: (usize, usize) =
    if cfg!(all(target_pointer_width = "64", not(target_arch = "x86_64"))) {
        (400, 344)
    } else {
        (384, 340)
    };
const USER_AT: usize = 44;
const BOOT_TIME: i16 = 2;
const LAST_TYPE: i16 = 9;

/// The events of each record that this machine has.
pub(super) fn records() -> Vec<Vec<Event>> {
    let files = FILES.iter().filter_map(|path| parse(&tail(path.as_ref())?)).flatten().collect();
    DATABASES.iter().filter_map(|path| query(path.as_ref()).ok()).chain([files]).collect()
}

fn tail(path: &Path) -> Option<Vec<u8>> {
    let (len, mut bytes) = (path.metadata().ok().filter(|it| it.is_file())?.len(), Vec::new());
    let (mut file, record) = (File::open(path).ok()?, LAYOUT.0 as u64);
    file.seek(SeekFrom::Start((len / record).saturating_sub(MAX_RECORDS) * record)).ok()?;
    file.take(MAX_RECORDS * record).read_to_end(&mut bytes).ok().map(|_| bytes)
}

/// `None` if it is not wtmp.
pub(super) fn parse(bytes: &[u8]) -> Option<Vec<Event>> {
    let event = |record: &[u8]| {
        let sign = match i16::from_ne_bytes(*record.first_chunk()?) {
            BOOT_TIME => Sign::Booted,
            _ if record[USER_AT..].starts_with(b"shutdown\0") => Sign::Down,
            0..=LAST_TYPE => Sign::Alive,
            _ => return None,
        };
        Some((u32::from_le_bytes(*record[LAYOUT.1..].first_chunk()?).into(), sign))
    };
    bytes.chunks_exact(LAYOUT.0).map(event).collect()
}

fn query(path: &Path) -> rusqlite::Result<Vec<Event>> {
    const BOOT: i64 = 1;
    let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let mut query = db.prepare("SELECT Type, Login, Logout FROM wtmp ORDER BY ID DESC LIMIT ?")?;
    let (mut rows, mut events) = (query.query([MAX_RECORDS])?, Vec::new());
    while let Some(row) = rows.next()? {
        let is_boot = row.get::<_, i64>(0)? == BOOT;
        let signs = if is_boot { [Sign::Booted, Sign::Down] } else { [Sign::Alive; 2] };
        for (column, sign) in (1..).zip(signs) {
            events.extend(row.get::<_, Option<u64>>(column)?.map(|it| (it / 1_000_000, sign)));
        }
    }
    Ok(events)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[cfg(target_arch = "x86_64")]
    #[test]
    fn wtmp_is_read_up_to_a_cut_and_noise_is_refused() {
        // Written by `utmpdump --reverse`: a boot, a login and a shutdown.
        let bytes = include_bytes!("sample.wtmp");
        let events = [
            (1_772_352_000, Sign::Booted),
            (1_772_352_300, Sign::Alive),
            (1_772_402_400, Sign::Down),
        ];
        assert_eq!(parse(bytes).unwrap(), events);
        assert_eq!(parse(&bytes[..1000]).unwrap(), events[..2]);
        assert_eq!(parse(&b"Not wtmp. ".repeat(400)), None);
    }

    #[test]
    fn wtmpdb_gives_a_boot_its_end_if_it_has_one() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let rows = "CREATE TABLE wtmp (ID INTEGER PRIMARY KEY, Type INTEGER, User TEXT, Login INTEGER, Logout INTEGER);
            INSERT INTO wtmp VALUES (1, 1, 'reboot', 1000000, 9000000), (2, 1, 'reboot', 20000000, NULL), (3, 3, 'root', 21000000, NULL)";
        Connection::open(&file).unwrap().execute_batch(rows).unwrap();
        let events = [(21, Sign::Alive), (20, Sign::Booted), (1, Sign::Booted), (9, Sign::Down)];
        assert_eq!(query(file.path()).unwrap(), events);
        std::fs::write(&file, "not a database, whatever its name says").unwrap();
        assert!(query(file.path()).is_err());
    }
}
