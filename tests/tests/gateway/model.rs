//! Random operations through two gateways, beside a map that does the same.

use std::collections::{BTreeMap, BTreeSet};

use data_encoding::HEXLOWER;
use datacube_bench::s3::{S3, escape};
use datacube_rig::{Rig, SeededRng, for_each_seed};
use md5::{Digest, Md5};
use percent_encoding::percent_decode_str;

use crate::{gateway, upload_one_part};

const STEPS: usize = 400;
const PIECES: [&str; 8] = ["a", "b", "/", "/", "é", " +", "..", "<&%"];

#[derive(Clone)]
struct Object {
    bytes: Vec<u8>,
    etag: String,
    note: String,
    tag: Option<String>,
}

impl Object {
    fn new(bytes: Vec<u8>, note: String, tag: Option<String>) -> Self {
        Self { etag: format!("\"{}\"", HEXLOWER.encode(&Md5::digest(&bytes))), bytes, note, tag }
    }
}

struct Model {
    rng: SeededRng,
    objects: BTreeMap<String, Object>,
    /// The replies that have come up.
    seen: BTreeSet<String>,
}

#[test]
fn random_operations_agree_with_a_map() {
    for_each_seed(0..2, |seed| {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let mut rig = Rig::over_quic(seed, [1, 4][seed as usize % 2]).await;
            let gateways = [gateway(&mut rig).await, gateway(&mut rig).await];
            let mut model = Model {
                rng: SeededRng::new(seed),
                objects: BTreeMap::new(),
                seen: BTreeSet::new(),
            };
            for step in 0..STEPS {
                let s3 = &gateways[model.rng.below(2)];
                match model.rng.below(10) {
                    0..3 => model.put(s3, step).await,
                    3 => model.change(s3, step).await,
                    4 => model.copy(s3).await,
                    5..7 => model.get(s3).await,
                    _ => model.list(s3).await,
                }
            }
            for wanted in
                ["200", "204", "206", "404 NoSuchKey", "412 PreconditionFailed", "folders", "pages"]
            {
                assert!(model.seen.contains(wanted), "{wanted}");
            }
        });
    });
}

impl Model {
    fn text(&mut self, most: usize) -> String {
        (0..self.rng.below(most + 1)).map(|_| PIECES[self.rng.below(PIECES.len())]).collect()
    }

    /// A key, its path, and its object.
    fn pick(&mut self) -> (String, String, Option<Object>) {
        let used = self.objects.keys().nth(self.rng.below(2 * self.objects.len() + 1)).cloned();
        let key = used.unwrap_or_else(|| self.text(3) + PIECES[self.rng.below(PIECES.len())]);
        (key.clone(), format!("box/{key}"), self.objects.get(&key).cloned())
    }

    #[track_caller]
    fn expect(&mut self, outcome: String, expected: &str) -> bool {
        assert_eq!(outcome, expected);
        self.seen.insert(outcome);
        expected.starts_with('2')
    }

    async fn put(&mut self, s3: &S3, step: usize) {
        let ((key, path, old), size) = (self.pick(), [0, 1, 4096, 4097, 70_000][self.rng.below(5)]);
        let mut new = Object::new(self.rng.bytes(size), step.to_string(), None);
        let (mut draft, mut body) =
            (s3.request("PUT", &path).header("x-amz-meta-note", step), new.bytes.clone());
        if self.rng.percent(20) {
            let (id, xml) = upload_one_part(s3, &path, body).await;
            (draft, body, new.note) =
                (s3.request("POST", &path).query("uploadId", id), xml.into(), String::new());
            new.etag = format!("\"{}-1\"", HEXLOWER.encode(&Md5::digest(Md5::digest(&new.bytes))));
        }
        let (draft, expected) = match (self.rng.below(5), &old) {
            (0, old) => (
                draft.header("if-none-match", "*"),
                old.as_ref().map_or("200", |_| "412 PreconditionFailed"),
            ),
            (1, old) => (
                draft.header("if-match", "\"other\""),
                old.as_ref().map_or("404 NoSuchKey", |_| "412 PreconditionFailed"),
            ),
            (2, Some(old)) => (draft.header("if-match", &old.etag), "200"),
            _ => (draft, "200"),
        };
        if self.expect(draft.send(body).await.outcome(), expected) {
            self.objects.insert(key, new);
        }
    }

    async fn change(&mut self, s3: &S3, step: usize) {
        let (key, path, old) = self.pick();
        if self.rng.percent(50) {
            self.expect(s3.request("DELETE", &path).send("").await.outcome(), "204");
            self.objects.remove(&key);
            return;
        }
        let xml = format!(
            "<Tagging><TagSet><Tag><Key>k</Key><Value>{step}</Value></Tag></TagSet></Tagging>"
        );
        self.expect(
            s3.request("PUT", &path).query("tagging", "").send(xml).await.outcome(),
            old.map_or("404 NoSuchKey", |_| "200"),
        );
        self.objects.entry(key).and_modify(|object| object.tag = Some(step.to_string()));
    }

    async fn copy(&mut self, s3: &S3) {
        let ((from, source, original), (to, path, _)) = (self.pick(), self.pick());
        let expected = original
            .as_ref()
            .map_or("404 NoSuchKey", |_| if from == to { "400 InvalidRequest" } else { "200" });
        if self.expect(
            s3.request("PUT", &path)
                .header("x-amz-copy-source", escape(&source))
                .send("")
                .await
                .outcome(),
            expected,
        ) {
            self.objects.extend(original.map(|it| (to, Object::new(it.bytes, it.note, it.tag))));
        }
    }

    async fn get(&mut self, s3: &S3) {
        let (_, path, object) = self.pick();
        let whole = s3.request("GET", &path).send("").await;
        self.expect(whole.outcome(), object.as_ref().map_or("404 NoSuchKey", |_| "200"));
        let Some(Object { bytes, etag, note, tag }) = object else { return };
        assert!(
            whole.body == bytes
                && whole.header("etag") == etag
                && whole.header("x-amz-meta-note") == note,
            "{path}: {:?}",
            whole.headers
        );
        assert_eq!(
            s3.request("GET", &path).query("tagging", "").send("").await.texts("<Value>").pop(),
            tag
        );
        let (first, length) = (self.rng.below(bytes.len() + 1), 1 + self.rng.below(70_000));
        let part = s3
            .request("GET", &path)
            .header("range", format!("bytes={first}-{}", first + length - 1))
            .send("")
            .await;
        if self.expect(part.outcome(), if first < bytes.len() { "206" } else { "416 InvalidRange" })
        {
            assert!(part.body == bytes[first..bytes.len().min(first + length)]);
        }
    }

    async fn list(&mut self, s3: &S3) {
        let (prefix, delimiter, start, limit) =
            (self.text(1), self.text(1), self.text(1), 1 + self.rng.below(12));
        let shown = self.objects.keys().filter_map(|key| {
            let at = key.strip_prefix(&prefix)?.find(&delimiter).filter(|_| !delimiter.is_empty());
            Some((
                key[..at.map_or(key.len(), |at| prefix.len() + at + delimiter.len())].to_owned(),
                at.is_some(),
            ))
        });
        let expected = Vec::from_iter(BTreeSet::from_iter(shown.filter(|(text, _)| *text > start)));
        let (kind, from, next, then) = [
            (("x-v1", ""), "marker", "<NextMarker>", "marker"),
            (("list-type", "2"), "start-after", "<NextContinuationToken>", "continuation-token"),
            (("versions", ""), "key-marker", "<NextKeyMarker>", "key-marker"),
        ][self.rng.below(3)];
        let (decoded, mut resumed) = (
            |text: String| percent_decode_str(&text).decode_utf8().unwrap().into_owned(),
            (from, start.clone()),
        );
        let pages =
            Vec::from_iter(expected.chunks(limit).chain(expected.is_empty().then_some(&[][..])));
        for (number, page) in (1..).zip(&pages) {
            let draft = s3
                .request("GET", "box")
                .query(kind.0, kind.1)
                .query("encoding-type", "url")
                .query("max-keys", limit)
                .query(from, &start);
            let reply = draft
                .query("prefix", &prefix)
                .query("delimiter", &delimiter)
                .query(resumed.0, &resumed.1)
                .send("")
                .await
                .ok();
            let [keys, folders] = [false, true].map(|wanted| {
                Vec::from_iter(
                    page.iter()
                        .filter(|(_, is_folder)| *is_folder == wanted)
                        .map(|(text, _)| text.clone()),
                )
            });
            let found = ["<Key>", "<CommonPrefixes><Prefix>"]
                .map(|start| Vec::from_iter(reply.texts(start).into_iter().map(decoded)));
            assert_eq!(found, [&keys[..], &folders], "{prefix:?} {delimiter:?} {resumed:?}");
            assert!(
                reply.texts("<ETag>").iter().eq(keys.iter().map(|key| &self.objects[key].etag))
            );
            assert_eq!(reply.texts("<IsTruncated>"), [(number < pages.len()).to_string()]);
            resumed = (then, reply.texts(next).pop().map(decoded).unwrap_or_default());
            self.seen.extend(
                [(!folders.is_empty(), "folders"), (number > 1, "pages")]
                    .into_iter()
                    .filter(|it| it.0)
                    .map(|it| it.1.into()),
            );
        }
    }
}
