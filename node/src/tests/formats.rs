//! A frozen sample of each format, what later releases may add, and that no bytes do harm.

use std::fs;
use std::time::Duration;

use data_encoding::HEXLOWER;
use nines_codec::{BlobId, BlobRef, Point, Tree};
use nines_gossip::{Application, CommunityId, Purpose, Signed};
use nines_policy::Nines;
use nines_sync::{Map, WriterId};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::catalog::Item;
use crate::catalog::entry::{Fate, IndexBlob, Listing, Schedule};
use crate::error::Refusal;
use crate::home::durable;
use crate::home::secret::Secret;
use crate::net::greeting::{Greeting, Reply};
use crate::proto::contract::{About, Contract, Group, Kind, Label, Receipt, Terms};
use crate::proto::invite::{Contact, Invite};
use crate::proto::link::{Form, Link, Pasted};
use crate::proto::segment::Segment;
use crate::proto::wire::{self, Answer, Holding, Kept, Letter, Proof, Request};
use crate::storage::fragment::Shape;
use crate::storage::store::Why;
use crate::storage::store::shelf::{Record, Shelf};
use crate::{Error, Home, parsers};

/// A name and its bytes in hex on each line. A line may be added, but never changed.
const FROZEN: &str = include_str!("frozen.txt");

const PHRASE: &str = "legal winner thank year wave sausage worth useful legal winner thank yellow";
const BLOB: &[u8] = b"Any ten rows rebuild the blob.";
const POINTS: [Point; 2] = [Point(10), Point(0xbeef)];

/// The samples whose names start with `prefix`.
pub(super) fn frozen(prefix: &str) -> Vec<Vec<u8>> {
    let lines = FROZEN.lines().filter(|line| line.starts_with(prefix));
    lines.map(|line| HEXLOWER.decode(line.split_once(' ').unwrap().1.as_bytes()).unwrap()).collect()
}

/// Checks that each sample is written as it always was.
#[track_caller]
pub(crate) fn freeze(samples: &[(&str, Vec<u8>)]) {
    let lines = samples.iter().map(|(name, bytes)| format!("{name} {}", HEXLOWER.encode(bytes)));
    let changed: Vec<_> = lines.filter(|line| !FROZEN.lines().any(|kept| kept == line)).collect();
    assert!(changed.is_empty(), "this release writes:\n{}", changed.join("\n"));
}

/// A value's bytes, which must read back, also with a field that a later release has added.
pub(crate) fn sample<T: Serialize + DeserializeOwned>(name: &str, value: T) -> (&str, Vec<u8>) {
    let bytes = wire::encode(&value);
    let read: T = wire::decode(&[&bytes[..], b"later"].concat()).expect(name);
    assert_eq!(wire::encode(&read), bytes, "{name}");
    (name, bytes)
}

/// Checks that a small file of the home is written as it always was, and reads back.
#[track_caller]
pub(crate) fn freeze_file<T: Serialize + DeserializeOwned>(name: &str, value: &T) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    durable::save(&path, value).unwrap();
    freeze(&[(name, fs::read(&path).unwrap())]);
    assert_eq!(wire::encode(&durable::load::<T>(&path).unwrap()), wire::encode(value));
}

fn secret() -> Secret {
    Secret::from_phrase(PHRASE).unwrap()
}

fn about(kind: Kind) -> About {
    let (name, tags) = (b"rows.txt".to_vec(), vec!["notes".into()]);
    About { kind, name, size: 30, files: 1, tags, time: 1_800_000_000_000 }
}

fn label(kind: Kind) -> Label {
    Label::of(&about(kind), &secret().note_key())
}

fn contract() -> Contract {
    let (blob, label) = (BlobRef::of(BLOB), label(Kind::Published(Form::File)));
    let terms = Terms { target: Some(Nines::new(4.5)), group: Group::of(blob.id), label };
    Contract::sign(&secret().identity(), blob, 300, Some(terms))
}

fn withdrawal() -> Contract {
    Contract::sign(&secret().identity(), BlobRef::of(BLOB), 301, None)
}

fn receipt() -> Signed<Receipt> {
    Signed::sign(&secret().identity(), &Receipt { blob: BlobId::of(BLOB), points: POINTS.into() })
}

fn holding(kept: Kept) -> Holding {
    Holding { size: 30, kept, receipt: receipt(), contracts: vec![contract()] }
}

fn granted<T>(value: T) -> Result<T, Refusal> {
    Ok(value)
}

#[test]
fn the_keys_of_a_phrase_are_frozen() {
    let (secret, folder) = (secret(), tempfile::tempdir().unwrap());
    let home = Home::new(folder.path()).unwrap();
    secret.save(&home).unwrap();
    freeze(&[
        ("key-member", secret.identity().id().as_bytes().to_vec()),
        ("key-backup", secret.backup_key().to_vec()),
        ("key-note", secret.note_key().to_vec()),
        ("key-backup-group", Group::backups_of(secret.identity().id()).0.to_vec()),
        ("file-key", fs::read(home.join("key")).unwrap()),
    ]);
    assert_eq!(Secret::load(&home).unwrap().phrase(), PHRASE);
}

#[test]
fn links_and_invites_are_frozen() {
    let root = BlobId::of(BLOB);
    let forms = [Form::File, Form::Folder, Form::Private([7; 32])];
    let links = forms.map(|form| Link { form, root }.to_string());
    let addresses = ["127.0.0.1:9990", "[::1]:9990", "localhost:9990"].map(String::from);
    let contact = Contact {
        member: secret().identity().id(),
        addresses: addresses.iter().map(Into::into).collect(),
    };
    let community = CommunityId::from_bytes([3; 32]);
    let invite = Invite { community, seed: [5; 16], contacts: vec![contact] }.to_string();
    freeze(&[
        ("text-link-file", links[0].clone().into()),
        ("text-link-folder", links[1].clone().into()),
        ("text-link-private", links[2].clone().into()),
        ("text-invite", invite.clone().into()),
        ("text-phrase", PHRASE.into()),
    ]);
    for (link, form) in links.iter().zip(forms) {
        let pasted = Pasted::parse(link.as_ref()).unwrap();
        assert!((pasted.root, pasted.form) == (root, Some(form)));
    }
    assert_eq!(Invite::parse(&invite).unwrap().to_string(), invite);
}

#[test]
fn what_members_sign_is_frozen() {
    let sealed = [Kind::Published(Form::Private([7; 32])), Kind::Snapshot];
    freeze(&[
        sample("signed-contract", contract()),
        sample("signed-withdrawal", withdrawal()),
        sample("signed-receipt", receipt()),
        sample("label-part", Label::Part),
        sample("label-folder", label(Kind::Published(Form::Folder))),
        sample("label-private", label(sealed[0])),
        sample("label-snapshot", label(sealed[1])),
    ]);
    for kind in sealed {
        assert!(label(kind).about(&secret().note_key()) == Some(about(kind)));
        assert!(label(kind).about(&[0; 32]).is_none());
    }
}

#[test]
#[allow(deprecated, reason = "the request that stops any release is release 1's")]
fn requests_and_answers_are_frozen() {
    use Refusal::*;
    let (blob, points) = (BlobId::of(BLOB), POINTS.to_vec());
    let entry = crate::storage::ledger::LedgerEntry::of(&contract()).unwrap();
    let digest = crate::upkeep::reconcile::digest(&[entry]);
    let (member, address) = (secret().identity().id(), "[::1]:9990".parse().unwrap());
    let set = wire::decode(&wire::encode(&(blob, member, 300u64))).unwrap();
    let refusals = [Unknown, Invalid, Missing, Busy, Full, Hoards, Failed].map(Err::<(), _>);
    freeze(&[
        sample("request-ping", Request::Ping),
        sample("request-have", Request::Have { blob }),
        sample("request-tree", Request::Tree { blob }),
        sample("request-runs", Request::Runs { blob, stripes: 0..1, points: points.clone() }),
        sample("request-offer", Request::Offer { contract: contract(), width: 1, points }),
        sample("request-notify", Request::Notify { contracts: vec![withdrawal()] }),
        sample("request-contracts", Request::Contracts { digest, after: Some(blob) }),
        sample("request-prove", Request::Prove { blob, stripe: 200, nonce: [9; 32] }),
        sample("request-suspect", Request::Suspect { blob, stripe: 200 }),
        sample("request-reflect", Request::Reflect),
        sample("request-introduce", Request::Introduce { to: member }),
        sample("request-punch", Request::Punch { member, address }),
        sample("request-clock", Request::Clock),
        sample("answer-going", granted(holding(Kept::Going))),
        sample("request-search", Request::Search { question: b"index's".into() }),
        sample("request-deal", Request::OfferCards { contract: contract() }),
        sample("request-dealt", Request::HintKeepers { set, keepers: vec![member] }),
        sample("answer-done", granted(())),
        sample("answer-refusals", refusals),
        sample("answer-holding", granted(holding(Kept::Fragment))),
        sample("answer-page", granted(Some([Kept::Staged, Kept::Hoarded].map(holding).to_vec()))),
        sample("answer-send", granted(Answer::Send { stripe: 200 })),
        sample("answer-has", granted(Answer::Has(Some(receipt())))),
        sample("answer-withdrawn", granted(Answer::Withdrawn(withdrawal()))),
        sample("answer-receipt", granted(receipt())),
        sample("answer-proof", granted(Proof { points: POINTS.into(), hash: [4; 32] })),
        sample("letter", Letter::Contracts(vec![withdrawal()])),
        sample("local-stop", crate::api::Request::Stop),
    ]);
}

#[test]
fn greetings_are_frozen() {
    let (community, bytes) = (CommunityId::from_bytes([3; 32]), ByteBuf::from(*b"gossip's"));
    let application = Application::new(&secret().identity(), community, &[5; 16]);
    freeze(&[
        sample("greeting-member", Greeting::Member { community, credential: Some(bytes.clone()) }),
        sample("greeting-join", Greeting::Join(application)),
        sample("greeting-recover", Greeting::Recover),
        sample("reply-come", Reply::Come("127.0.0.1:9990".parse().unwrap())),
        sample("reply-stranger", Reply::Stranger),
        sample("reply-removed", Reply::Removed(bytes.clone())),
        sample("reply-welcome", Reply::Welcome(bytes)),
        sample("reply-not-admitted", Reply::NotAdmitted(nines_gossip::Refusal::Expired)),
        sample("reply-unread", Reply::Unread(Refusal::Unknown)),
    ]);
}

#[test]
fn a_catalog_item_of_release_1_is_frozen() {
    let (root, about) = (BlobRef::of(BLOB), about(Kind::Snapshot));
    let item = Item { root, about, target: Some(Nines::new(4.5)), own: true, hoarded: false };
    freeze_file("file-item", &(item, Some(vec![root])));
}

#[test]
fn the_catalogs_entries_and_its_requests_are_frozen() {
    let (root, about) = (BlobRef::of(BLOB), about(Kind::Snapshot));
    let item = Item { root, about, target: None, own: true, hoarded: false };
    let listing = |fate| Listing { sequence: 300, fate, index: vec![root] };
    let (path, exclude) = (b"/home/ada/work".to_vec(), vec!["*.o".into()]);
    let (head, _) = Map::new([7; 16], WriterId(1)).seal(|bytes| BlobRef::of(&bytes));
    let (label, publisher) =
        (Label::of_head(&head, &secret().note_key()), secret().identity().id());
    assert_eq!(label.head(&secret().note_key()), Some(head));
    freeze(&[
        ("key-catalog", secret().catalog_key().to_vec()),
        sample("label-head", label),
        sample("entry-kept", listing(Fate::Kept(item.clone()))),
        sample("entry-forgotten", listing(Fate::Forgotten(item))),
        sample("entry-gone", listing(Fate::Gone)),
        sample("entry-index", IndexBlob { blob: root, serial: 300 }),
        sample("entry-schedule", Schedule { path, exclude, every: Duration::from_secs(3600) }),
        sample("entry-predecessor", secret()),
        sample("request-withdrawn", Request::Withdrawn { after: Some(root.id) }),
        sample("request-contracts-of", Request::ContractsOf { publisher, after: Some(root.id) }),
    ]);
}

#[test]
fn a_fragment_file_is_frozen() {
    let (file, contract) = (tempfile::NamedTempFile::new().unwrap(), contract());
    let (shape, segment) = (Shape::new(&contract, POINTS.into()), Segment::new(30, 0..1).unwrap());
    let runs = segment.encode(&[BLOB, &[0; 10]].concat(), &POINTS);
    Shape::write_header(file.as_file(), &contract).unwrap();
    shape.write_frame(file.as_file(), &Tree::read_from(contract.blob, &[][..]).unwrap()).unwrap();
    shape.write_runs(file.as_file(), &segment, &runs).unwrap();
    freeze(&[("fragment", fs::read(&file).unwrap())]);
    assert!(shape.describes(file.as_file()));
    assert_eq!(shape.read_runs(file.as_file(), &segment, &POINTS).unwrap()[..], runs[..]);
}

#[test]
fn a_shelf_is_frozen() {
    let (folder, shelf) = (tempfile::tempdir().unwrap(), Shelf(std::num::NonZeroU32::MIN));
    let standings = [None, Some((Why::Withdrawn, 1_800_000_000_000)), Some((Why::Damaged, 7))];
    let fragment = &frozen("fragment ")[0];
    shelf
        .append(folder.path(), 0, &standings.map(|standing| Record { standing, fragment }))
        .unwrap();
    let mut bytes = fs::read(folder.path().join("shelf-1")).unwrap();
    freeze(&[("fragment-shelf", bytes.clone())]);
    let records = shelf.records(&bytes).map(|(_, it)| (it.standing, it.fragment));
    assert!(records.eq(standings.map(|standing| (standing, &fragment[..]))));
    bytes[7] = 2;
    fs::write(folder.path().join("shelf-1"), bytes).unwrap();
    assert!(matches!(shelf.read(folder.path()), Err(Error::NewerHome(_))));
}

/// What a later release might sign as a contract.
#[derive(Serialize, Deserialize)]
struct Later<T, const VERSION: u8>(T);

impl<T: Serialize + DeserializeOwned, const VERSION: u8> Purpose for Later<T, VERSION> {
    const PURPOSE: &'static str = "contract";
    const VERSION: u8 = VERSION;
}

#[test]
fn a_contract_with_a_later_label_and_more_fields_is_kept_as_it_came() {
    let terms = Some((None::<Nines>, Group([0; 8]), ByteBuf::from([9, 1, 2])));
    let statement = Later::<_, 1>((BlobRef::of(BLOB), 7u64, terms, String::from("more")));
    let signed = wire::encode(&Signed::sign(&secret().identity(), &statement));
    let contract: Contract = wire::decode(&signed).unwrap();
    assert!(contract.label() == Some(&Label::Later(vec![9, 1, 2])));
    assert_eq!(wire::encode(&contract), signed);
}

#[test]
fn a_contract_of_a_later_version_does_not_spoil_a_holding() {
    let later = Signed::sign(&secret().identity(), &Later::<_, 2>(0u8));
    let bytes = wire::encode(&(30u64, Kept::Fragment, receipt(), 2u8, later, contract()));
    let holding: Holding = wire::decode(&bytes).unwrap();
    assert_eq!(wire::encode(&holding.contracts), wire::encode(&vec![contract()]));
}

#[test]
fn a_file_of_a_later_version_is_not_called_damaged() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, [&[2][..], &crc32fast::hash(&[2]).to_le_bytes()].concat()).unwrap();
    assert!(matches!(durable::load::<()>(file.path()), Err(Error::NewerHome(_))));
    fs::write(&file, [2, 0, 0, 0, 0]).unwrap();
    assert!(matches!(durable::load::<()>(file.path()), Err(Error::Damaged(_))));
}

/// Gives `parse` samples with a few bytes changed, and sometimes one end cut off.
fn with_damaged(prefix: &str, cases: u32, parse: fn(&[u8])) {
    let config = ProptestConfig {
        rng_seed: RngSeed::Fixed(9),
        failure_persistence: None,
        ..ProptestConfig::with_cases(cases)
    };
    let edits = prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..4);
    let cut = prop::option::weighted(0.3, any::<(prop::sample::Index, bool)>());
    let damage = (prop::sample::select(frozen(prefix)), edits, cut);
    let outcome = TestRunner::new(config).run(&damage, |(mut bytes, edits, cut)| {
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
        match cut.map(|(at, start)| (bytes.split_at(at.index(bytes.len())), start)) {
            Some(((part, _), true) | ((_, part), false)) => parse(part),
            None => parse(&bytes),
        }
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn no_bytes_make_a_message_parser_panic() {
    with_damaged("", 10_000, parsers::message);
}

#[test]
fn no_bytes_make_the_parser_of_a_saved_file_panic() {
    with_damaged("", 300, parsers::saved);
}

#[test]
fn no_bytes_make_the_fragment_parser_panic() {
    with_damaged("fragment", 1000, parsers::fragment);
}

#[test]
fn no_text_makes_the_parser_of_a_link_an_invite_or_a_phrase_panic() {
    with_damaged("text", 300, parsers::pasted);
    with_damaged("", 1000, parsers::pasted);
}

#[test]
fn a_mistyped_link_is_never_taken_for_another() {
    with_damaged("text-link", 3000, |text| {
        let root = |text: &[u8]| {
            Pasted::parse(String::from_utf8_lossy(text).as_ref().as_ref()).ok().map(|it| it.root)
        };
        let is_meant = |read| frozen("text-link").iter().any(|sample| root(sample) == Some(read));
        assert!(root(text).is_none_or(is_meant));
    });
}

#[test]
fn what_is_said_of_shared_folders_is_frozen() {
    use nines_sync::folder::{Body, Entry, Path};

    use crate::proto::folder::{self, *};
    let (me, other) = (secret().identity().id(), Secret::from([9; 16]));
    let (grants, keys) = Default::default();
    let (nonce, name) = ([1; 16], "work".into());
    let mut share = Share {
        founder: me,
        nonce,
        owner: me,
        name,
        grants,
        keys,
        is_public: false,
        is_ended: false,
    };
    [Role::Writer, Role::None]
        .into_iter()
        .for_each(|role| share.grant(other.identity().id(), role));
    share.keys.extend([0, 1].map(|epoch| secret().folder_key(share.id().0.as_bytes(), epoch)));
    let (id, pair_key) = (share.id(), secret().pair_key(other.identity().id()).unwrap());
    assert_eq!(other.pair_key(me), Some(pair_key));

    let (head, _) = Map::new(id.map(), WriterId(1)).seal(|bytes| BlobRef::of(&bytes));
    let revision = Revision { head, member: me, time: 1_800_000_000_000 };
    let position = Position {
        heads: vec![revision],
        has_copy: true,
        is_current: false,
        epochs: 2,
        files: 3,
        size: 400,
    };
    let successions = vec![Signed::sign(&other.identity(), &Succession(me))];
    let (offers, path) =
        (Offers { shares: vec![share.clone()], successions }, Path::parse(b"a/b").unwrap());
    let label =
        |notice: Notice| Label::Notice(folder::sealed(&share.seal_key(0).unwrap(), &notice));
    let body = Body::File { size: 30, recipe: vec![0, 0], is_executable: true };
    let entry = Entry { body, modified: (-1, 2), author: "ada".into(), day: 20_513 };
    let seat = crate::catalog::entry::Seat {
        folder: id,
        path: Some(b"/w".into()),
        token: 5,
        only: vec![path.clone()],
        is_paused: false,
    };
    let part = Part::Chunk(path.clone(), nines_archive::ChunkName([3; 32]));
    freeze(&[
        ("text-link-shared", id.link().to_string().into()),
        (
            "folder-slots",
            [Topic::Folder(id), Topic::Offers(None), Topic::Offers(Some(me))]
                .map(|it| it.slot(me))
                .concat(),
        ),
        ("folder-offers-sealed", folder::sealed(&pair_key, &offers)),
        ("folder-page", share.seal(b"page".into()).unwrap()),
        ("folder-key", path.key()),
        sample("folder-offers", offers),
        sample("folder-entry", entry),
        sample("folder-seat", seat),
        sample("folder-label-root", label(Notice::Root(revision))),
        sample("folder-label-position", label(Notice::Position(position))),
        sample("folder-label-offers", label(Notice::Offers(BlobRef::of(BLOB)))),
        sample("request-shared", Request::Shared { folder: id, part, offset: 7, len: 8 }),
    ]);
    let page = &frozen("folder-page")[0];
    assert_eq!(share.open(page).unwrap(), b"page");
    share.keys.pop();
    assert_eq!(share.open(page), None, "a member that was taken off cannot read it");
}

#[test]
fn what_a_publisher_asks_of_a_maker_is_frozen() {
    let member = secret().identity().id();
    let orders = vec![wire::Order { member, width: 3, points: POINTS.into() }];
    freeze(&[
        sample(
            "request-make",
            Request::Make { contract: contract(), holders: vec![member], orders },
        ),
        sample("answer-make", granted(Some(300u64))),
    ]);
}

#[test]
fn what_is_asked_for_browsing_and_loose_search_is_frozen() {
    let (blob, publisher) = (BlobId::of(BLOB), Some(secret().identity().id()));
    let (path, every) = (b"/w".to_vec(), Duration::from_secs(3600));
    let keep =
        crate::api::Retention { last: 1, hourly: 2, daily: 3, weekly: 4, monthly: 5, yearly: 6 };
    let roots = wire::Roots { contracts: vec![contract().into()], next: Some((7, blob)) };
    freeze(&[
        sample("request-search-loosely", Request::SearchLoosely { question: vec![1, 2] }),
        sample(
            "request-published",
            Request::Published { publisher, before: Some((7, blob)), most: 300 },
        ),
        sample("request-last-words", Request::LastWords { blob }),
        sample("answer-published", granted(roots)),
        sample("entry-schedule-keep", (Schedule { path, exclude: Vec::new(), every }, keep)),
    ]);
}
