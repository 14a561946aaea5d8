//! Random operations through two gateways, beside a model of S3's rules for versions and Object Lock. The model
//! follows the Amazon S3 User Guide's chapters on versioning and on Object Lock, and the API Reference's errors.

use std::collections::{BTreeMap, BTreeSet};

use datacube_bench::s3::{Draft, Reply, S3};
use datacube_rig::{Rig, SeededRng, for_each_seed};

use crate::{gateway, upload_one_part};

const STEPS: usize = 500;
const KEYS: [&str; 4] = ["a", "a/b", "a/c", "d"];
const NULL: &str = "null";
const ABSENT: &str = "0123456789abcdef";
const MODES: [&str; 2] = ["GOVERNANCE", "COMPLIANCE"];
const DENIED: &str = "403 AccessDenied";
const NO_LOCKS: &str = "400 InvalidRequest";

#[derive(Clone, Default)]
struct Version {
    id: String,
    /// `None` for a delete marker.
    bytes: Option<Vec<u8>>,
    tag: Option<usize>,
    /// Its mode, and the year in which it ends.
    retention: Option<(&'static str, usize)>,
    is_held: bool,
}

struct Model {
    rng: SeededRng,
    bucket: String,
    versioning: Option<&'static str>,
    allows_locks: bool,
    /// The mode of the default retention, which lasts one day. It counts as ending in the year 0.
    default_mode: Option<&'static str>,
    /// Newest first.
    keys: BTreeMap<&'static str, Vec<Version>>,
    seen: BTreeSet<String>,
}

#[test]
fn random_operations_agree_with_a_model_of_versions_and_locks() {
    let mut seen = BTreeSet::new();
    for_each_seed(0..4, |seed| {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let mut rig = Rig::over_quic(seed, [1, 1, 1, 4][seed as usize % 4]).await;
            let gateways = [gateway(&mut rig).await, gateway(&mut rig).await];
            let mut model = Model::new(&gateways[0], seed).await;
            for step in 0..STEPS {
                let s3 = &gateways[model.rng.below(2)];
                match model.rng.below(24) {
                    0 => model.set_versioning(s3).await,
                    1 if step > STEPS / 2 || model.allows_locks => model.set_locking(s3).await,
                    1..6 => model.put(s3).await,
                    6..8 => model.copy(s3).await,
                    8..13 => model.delete(s3).await,
                    13 => model.tag(s3, step).await,
                    14..17 => model.retain(s3).await,
                    17 => model.hold(s3).await,
                    18..22 => model.get(s3).await,
                    _ => model.list(s3).await,
                }
            }
            let expected =
                if model.keys.values().all(Vec::is_empty) { "204" } else { "409 BucketNotEmpty" };
            assert_eq!(
                gateways[0].request("DELETE", &model.bucket).send("").await.outcome(),
                expected
            );
            seen.extend(model.seen);
        });
    });
    for wanted in [
        "delete: 403 AccessDenied",
        "delete: 204",
        "get: 404 NoSuchKey",
        "get: 404 NoSuchVersion",
        "get: 405 MethodNotAllowed",
        "copy: 400 InvalidRequest",
        "retain: 403 AccessDenied",
        "retain: 400 InvalidRequest",
        "versioning: 409 InvalidBucketState",
        "a null version among others",
    ] {
        assert!(seen.contains(wanted), "{wanted}");
    }
}

fn date(year: usize) -> String {
    format!("{year}-01-01T00:00:00.000Z")
}

impl Model {
    async fn new(s3: &S3, seed: u64) -> Self {
        let (bucket, allows_locks) = (format!("model-{seed}"), seed % 2 == 1);
        let create =
            s3.request("PUT", &bucket).header("x-amz-bucket-object-lock-enabled", allows_locks);
        create.send("").await.ok();
        let versioning = allows_locks.then_some("Enabled");
        let (keys, seen) = Default::default();
        Self {
            rng: SeededRng::new(seed),
            bucket,
            versioning,
            allows_locks,
            default_mode: None,
            keys,
            seen,
        }
    }

    #[track_caller]
    fn expect(&mut self, what: &str, reply: &Reply, expected: &str) -> bool {
        assert_eq!(reply.outcome(), expected, "{what}: {reply:?}");
        self.seen.insert(format!("{what}: {expected}"));
        expected.starts_with('2')
    }

    /// A key, and perhaps the id of a version, which may not exist.
    fn pick(&mut self) -> (&'static str, Option<String>) {
        let key = KEYS[self.rng.below(KEYS.len())];
        let versions = self.keys.entry(key).or_default();
        let id = match self.rng.below(10) {
            0..4 => None,
            4 => Some(NULL.into()),
            _ => Some(
                versions
                    .get(self.rng.below(versions.len() + 1))
                    .map_or(ABSENT.into(), |it| it.id.clone()),
            ),
        };
        (key, id)
    }

    fn request<'a>(
        &self,
        s3: &'a S3,
        method: &'a str,
        key: &str,
        id: &Option<String>,
    ) -> Draft<'a> {
        let draft = s3.request(method, &format!("{}/{key}", self.bucket));
        id.iter().fold(draft, |draft, id| draft.query("versionId", id))
    }

    /// The place of the object that a request names, or else the error.
    fn find(&self, key: &str, id: &Option<String>) -> Result<usize, &'static str> {
        let versions = &self.keys[key];
        let at = versions.iter().position(|it| id.as_ref().is_none_or(|id| *id == it.id));
        match (at.map(|at| (at, versions[at].bytes.is_some())), id) {
            (Some((at, true)), _) => Ok(at),
            (_, None) => Err("404 NoSuchKey"),
            (Some(_), Some(_)) => Err("405 MethodNotAllowed"),
            (None, Some(_)) => Err("404 NoSuchVersion"),
        }
    }

    /// Adds what a write has made. Unless versioning is enabled, that replaces the version `null`.
    fn push(&mut self, key: &'static str, mut version: Version, reply: &Reply) {
        let id = reply.header("x-amz-version-id");
        let versions = self.keys.entry(key).or_default();
        version.id = id.into();
        if self.versioning == Some("Enabled") {
            assert!(
                ![NULL, ""].contains(&id) && versions.iter().all(|it| it.id != id),
                "{reply:?}"
            );
        } else {
            assert_eq!(id, self.versioning.map_or("", |_| NULL));
            version.id = NULL.into();
            versions.retain(|it| it.id != NULL);
        }
        if version.bytes.is_some() {
            version.retention = version.retention.or(self.default_mode.map(|mode| (mode, 0)));
        }
        versions.insert(0, version);
    }

    fn some_retention(&mut self) -> (&'static str, usize) {
        (MODES[self.rng.below(3) / 2], 2090 + self.rng.below(4))
    }

    /// Perhaps asks for a lock, in headers.
    fn with_lock<'a>(
        &mut self,
        mut draft: Draft<'a>,
        version: &mut Version,
    ) -> (Draft<'a>, &'static str) {
        (version.retention, version.is_held) =
            (self.rng.percent(25).then(|| self.some_retention()), self.rng.percent(8));
        if let Some((mode, year)) = version.retention {
            draft = draft
                .header("x-amz-object-lock-mode", mode)
                .header("x-amz-object-lock-retain-until-date", date(year));
        }
        if version.is_held {
            draft = draft.header("x-amz-object-lock-legal-hold", "ON");
        }
        let is_refused = !self.allows_locks && (version.is_held || version.retention.is_some());
        (draft, if is_refused { NO_LOCKS } else { "200" })
    }

    async fn set_versioning(&mut self, s3: &S3) {
        let shown = s3.request("GET", &self.bucket).query("versioning", "").send("").await.ok();
        assert_eq!(shown.texts("<Status>"), Vec::from_iter(self.versioning));
        let status = ["Enabled", "Suspended"][self.rng.below(2)];
        let xml =
            format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>");
        let reply = s3.request("PUT", &self.bucket).query("versioning", "").send(xml).await;
        let expected = if self.allows_locks && status == "Suspended" {
            "409 InvalidBucketState"
        } else {
            "200"
        };
        if self.expect("versioning", &reply, expected) {
            self.versioning = Some(status);
        }
    }

    async fn set_locking(&mut self, s3: &S3) {
        let shown = s3.request("GET", &self.bucket).query("object-lock", "").send("").await;
        self.expect(
            "locking",
            &shown,
            if self.allows_locks { "200" } else { "404 ObjectLockConfigurationNotFoundError" },
        );
        assert_eq!(shown.texts("<Mode>"), Vec::from_iter(self.default_mode));
        let mode = MODES.get(self.rng.below(6)).copied();
        let rule = mode.map(|mode| format!("<Rule><DefaultRetention><Mode>{mode}</Mode><Days>1</Days></DefaultRetention></Rule>"));
        let xml = format!(
            "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>{}</ObjectLockConfiguration>",
            rule.unwrap_or_default()
        );
        let reply = s3.request("PUT", &self.bucket).query("object-lock", "").send(xml).await;
        if self.expect(
            "locking",
            &reply,
            if self.versioning == Some("Enabled") { "200" } else { "409 InvalidBucketState" },
        ) {
            (self.allows_locks, self.default_mode) = (true, mode);
        }
    }

    async fn put(&mut self, s3: &S3) {
        let ((key, _), size) = (self.pick(), [0, 9, 5000][self.rng.below(3)]);
        let bytes = self.rng.bytes(size);
        let mut version = Version { bytes: Some(bytes.clone()), ..Version::default() };
        let (mut draft, mut expected, mut body) =
            (self.request(s3, "PUT", key, &None), "200", bytes.clone());
        match self.rng.below(6) {
            0 => {
                let (id, xml) = upload_one_part(s3, &format!("{}/{key}", self.bucket), bytes).await;
                (draft, body) =
                    (self.request(s3, "POST", key, &None).query("uploadId", id), xml.into());
            }
            1 => {
                draft = draft.header("if-none-match", "*");
                expected = self.find(key, &None).map_or("200", |_| "412 PreconditionFailed");
            }
            _ => (draft, expected) = self.with_lock(draft, &mut version),
        }
        let reply = draft.send(body).await;
        if self.expect("put", &reply, expected) {
            self.push(key, version, &reply);
        }
    }

    /// A copy takes its source's tags, and not its lock.
    async fn copy(&mut self, s3: &S3) {
        let ((from, id), (to, _)) = (self.pick(), self.pick());
        let query = id.as_ref().map(|id| format!("?versionId={id}")).unwrap_or_default();
        let draft = self
            .request(s3, "PUT", to, &None)
            .header("x-amz-copy-source", format!("{}/{from}{query}", self.bucket));
        let found = self.find(from, &id).map(|at| self.keys[from][at].clone());
        let mut version = found.clone().unwrap_or_default();
        let (draft, allowed) = self.with_lock(draft, &mut version);
        let expected = match &found {
            _ if allowed != "200" => allowed,
            Err("405 MethodNotAllowed") => "400 InvalidRequest",
            Err(error) => error,
            Ok(_) if from == to && (id.is_none() || self.versioning.is_none()) => {
                "400 InvalidRequest"
            }
            Ok(_) => "200",
        };
        let reply = draft.send("").await;
        if self.expect("copy", &reply, expected) {
            assert_eq!(
                reply.header("x-amz-copy-source-version-id"),
                self.versioning.map_or("", |_| &version.id)
            );
            self.push(to, version, &reply);
        }
    }

    async fn delete(&mut self, s3: &S3) {
        let ((key, id), bypasses) = (self.pick(), self.rng.percent(40));
        let at = self.keys[key].iter().position(|it| Some(&it.id) == id.as_ref());
        let named = at.map(|at| self.keys[key][at].clone());
        let is_locked = named.as_ref().is_some_and(|it| {
            it.is_held || it.retention.is_some_and(|(mode, _)| mode == "COMPLIANCE" || !bypasses)
        });
        let adds_marker = id.is_none() && self.versioning.is_some();
        let is_marker = adds_marker || named.is_some_and(|it| it.bytes.is_none());

        let is_batch = id.is_some() && self.rng.percent(30);
        let (draft, body) = match &id {
            Some(id) if is_batch => (
                s3.request("POST", &self.bucket).query("delete", ""),
                format!(
                    "<Delete><Object><Key>{key}</Key><VersionId>{id}</VersionId></Object></Delete>"
                ),
            ),
            _ => (self.request(s3, "DELETE", key, &id), String::new()),
        };
        let reply = draft.header("x-amz-bypass-governance-retention", bypasses).send(body).await;
        if is_batch {
            self.expect("batch", &reply, if is_locked { "200 AccessDenied" } else { "200" });
            assert_eq!(reply.texts("<DeleteMarker>") == ["true"], is_marker);
        } else {
            self.expect("delete", &reply, if is_locked { DENIED } else { "204" });
            assert_eq!(reply.header("x-amz-delete-marker") == "true", is_marker);
        }
        match (at, id) {
            _ if is_locked => {}
            _ if adds_marker => self.push(key, Version::default(), &reply),
            (Some(at), _) => _ = self.keys.entry(key).or_default().remove(at),
            (None, None) => self.keys.entry(key).or_default().clear(),
            (None, Some(_)) => {}
        }
    }

    /// Tags belong to a version, and no lock keeps them from changing.
    async fn tag(&mut self, s3: &S3, step: usize) {
        let (key, id) = self.pick();
        let xml = format!(
            "<Tagging><TagSet><Tag><Key>step</Key><Value>{step}</Value></Tag></TagSet></Tagging>"
        );
        let reply = self.request(s3, "PUT", key, &id).query("tagging", "").send(xml).await;
        let found = self.find(key, &id);
        self.expect("tag", &reply, found.err().unwrap_or("200"));
        found.into_iter().for_each(|at| self.keys.entry(key).or_default()[at].tag = Some(step));
    }

    async fn retain(&mut self, s3: &S3) {
        let ((key, id), bypasses) = (self.pick(), self.rng.percent(40));
        let new = self.rng.percent(80).then(|| self.some_retention());
        let fields = new.map(|(mode, year)| {
            format!("<Mode>{mode}</Mode><RetainUntilDate>{}</RetainUntilDate>", date(year))
        });
        let draft = self.request(s3, "PUT", key, &id).query("retention", "");
        let xml = format!("<Retention>{}</Retention>", fields.unwrap_or_default());
        let reply = draft.header("x-amz-bypass-governance-retention", bypasses).send(xml).await;
        let found = self.find(key, &id);
        let expected = match found.map(|at| self.keys[key][at].retention) {
            Err(error) => error,
            Ok(_) if !self.allows_locks => NO_LOCKS,
            Ok(None) => "200",
            Ok(Some(("GOVERNANCE", _))) if bypasses => "200",
            Ok(Some((mode, year))) if new.is_some_and(|new| new.0 == mode && new.1 >= year) => {
                "200"
            }
            Ok(Some(_)) => DENIED,
        };
        if self.expect("retain", &reply, expected) {
            self.keys.entry(key).or_default()[found.unwrap()].retention = new;
        }
    }

    async fn hold(&mut self, s3: &S3) {
        let ((key, id), is_held) = (self.pick(), self.rng.percent(40));
        let xml = format!(
            "<LegalHold><Status>{}</Status></LegalHold>",
            if is_held { "ON" } else { "OFF" }
        );
        let reply = self.request(s3, "PUT", key, &id).query("legal-hold", "").send(xml).await;
        let found = self.find(key, &id);
        if self.expect(
            "hold",
            &reply,
            found.err().unwrap_or(if self.allows_locks { "200" } else { NO_LOCKS }),
        ) {
            self.keys.entry(key).or_default()[found.unwrap()].is_held = is_held;
        }
    }

    async fn get(&mut self, s3: &S3) {
        let (key, id) = self.pick();
        let reply = self.request(s3, "GET", key, &id).send("").await;
        let found = self.find(key, &id);
        self.expect("get", &reply, found.err().unwrap_or("200"));
        let named = self.keys[key].iter().find(|it| id.as_ref().is_none_or(|id| *id == it.id));
        assert_eq!(
            reply.header("x-amz-version-id"),
            self.versioning.and(named).map_or("", |it| &it.id)
        );
        assert_eq!(
            reply.header("x-amz-delete-marker") == "true",
            named.is_some_and(|it| it.bytes.is_none())
        );
        let Ok(version) = found.map(|at| self.keys[key][at].clone()) else { return };

        assert!(Some(reply.body.to_vec()) == version.bytes);
        assert_eq!(reply.header("x-amz-object-lock-mode"), version.retention.map_or("", |it| it.0));
        assert_eq!(reply.header("x-amz-object-lock-legal-hold") == "ON", version.is_held);
        let tags = self.request(s3, "GET", key, &id).query("tagging", "").send("").await.ok();
        assert_eq!(tags.texts("<Value>"), Vec::from_iter(version.tag.map(|step| step.to_string())));
        let shown = self.request(s3, "GET", key, &id).query("retention", "").send("").await;
        match version.retention {
            _ if !self.allows_locks => assert_eq!(shown.outcome(), NO_LOCKS),
            None => assert_eq!(shown.outcome(), "404 NoSuchObjectLockConfiguration"),
            Some((mode, 0)) => assert_eq!(shown.texts("<Mode>"), [mode]),
            Some((_, year)) => assert_eq!(shown.texts("<RetainUntilDate>"), [date(year)]),
        }
    }

    async fn list(&mut self, s3: &S3) {
        let (prefix, delimiter) = [("", ""), ("", "/"), ("a/", "/"), ("a", "")][self.rng.below(4)];
        let mut expected = Vec::new();
        let mut live = Vec::new();
        for (key, versions) in self
            .keys
            .iter()
            .filter(|(key, versions)| key.starts_with(prefix) && !versions.is_empty())
        {
            if !delimiter.is_empty() && key[prefix.len()..].contains('/') {
                expected.push("a/".into());
                continue;
            }
            live.extend(versions[0].bytes.is_some().then_some(*key));
            let line = |(at, it): (usize, &Version)| {
                format!("{key} {} {} {}", it.id, at == 0, it.bytes.is_none())
            };
            expected.extend(versions.iter().enumerate().map(line));
            if versions.len() > 1 && versions.iter().any(|it| it.id == NULL) {
                self.seen.insert("a null version among others".into());
            }
        }
        expected.dedup();
        let request = || {
            s3.request("GET", &self.bucket).query("prefix", prefix).query("delimiter", delimiter)
        };
        assert_eq!(request().query("list-type", 2).send("").await.ok().texts("<Key>"), live);

        let limit = [1, 3, 1000][self.rng.below(3)];
        let mut markers = [String::new(), String::new()];
        for page in expected.chunks(limit) {
            let draft = request().query("versions", "").query("max-keys", limit);
            let reply = draft
                .query("key-marker", &markers[0])
                .query("version-id-marker", &markers[1])
                .send("")
                .await
                .ok();
            // Each kind of entry is in order.
            let kind = |line: &String| line.rsplit(' ').next().map(String::from);
            let mut page = page.to_vec();
            page.sort_by_key(kind);
            assert_eq!(lines(&reply), page);
            markers =
                ["<NextKeyMarker>", "<NextVersionIdMarker>"].map(|tag| reply.texts(tag).concat());
        }
        assert_eq!(markers[0], "", "the listing goes on");
    }
}

/// The folders of a listing, then its versions, and then its delete markers.
fn lines(reply: &Reply) -> Vec<String> {
    let xml = str::from_utf8(&reply.body).unwrap();
    let entries = |tag: &str, is_marker: bool| {
        let line = |entry: &str| {
            let field = |name: &str| {
                entry
                    .split(&format!("<{name}>"))
                    .nth(1)
                    .unwrap()
                    .split('<')
                    .next()
                    .unwrap()
                    .to_owned()
            };
            format!("{} {} {} {is_marker}", field("Key"), field("VersionId"), field("IsLatest"))
        };
        Vec::from_iter(xml.split(tag).skip(1).map(line))
    };
    [
        reply.texts("<CommonPrefixes><Prefix>"),
        entries("<Version>", false),
        entries("<DeleteMarker>", true),
    ]
    .concat()
}
