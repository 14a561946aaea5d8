//! Random requests from keys that are limited to a folder or a bucket.
//!
//! Each request goes to two networks that are alike within the key's scope and differ everywhere else. The replies must
//! be the same, so the key has learnt nothing. And all that the owner sees outside the scope must stay as it was.

use datacube_bench::s3::{Reply, S3};
use datacube_gateway::{Access, Rights};
use datacube_rig::{Rig, SeededRng};

use crate::table::draft;
use crate::{gateway, key_for, upload_one_part};

const REQUESTS: usize = 2500;
/// `SETTINGS` stands for the bucket that holds the access keys.
const BUCKETS: [&str; 8] = ["box", "box", "box", "box", "box2", "bo", "other", "SETTINGS"];
const KEYS: [&str; 16] = [
    "",
    "",
    "",
    "in/a",
    "in/a",
    "in/b",
    "in/big",
    "in/new",
    "in",
    "in2/a",
    "in/../out/a",
    "/in/a",
    "out/a",
    "out/b",
    "out/big",
    "IN/a",
];
const PARAMETERS: &str = "acl attributes cors delete encryption legal-hold lifecycle location object-lock ownershipControls policy \
    policyStatus publicAccessBlock retention tagging uploads versioning versions website list-type=2 list-type=2 prefix= prefix=i \
    prefix=in prefix=in/ prefix=in/ prefix=out/ delimiter=/ delimiter=n marker=in/z start-after=a key-marker=out/a \
    continuation-token=b3V0 max-keys=1 versionId=null versionId=VERSION uploadId=OWN uploadId=OWN uploadId=OTHER partNumber=1";
const HEADERS: &str = "x-amz-acl:public-read x-amz-acl:public-read-write x-amz-grant-write:uri=http://acs.amazonaws.com/groups/global/AllUsers \
    x-amz-copy-source:box/in/a x-amz-copy-source:box/out/a x-amz-copy-source:box/out/b x-amz-copy-source:/box%2Fout/a \
    x-amz-copy-source:box/in/../out/a x-amz-copy-source:box/in/a?versionId=VERSION x-amz-copy-source:other/in/a \
    x-amz-copy-source:SETTINGS/keys/A x-amz-metadata-directive:REPLACE x-amz-object-attributes:ETag if-none-match:* if-match:* \
    x-amz-bypass-governance-retention:true x-amz-object-ownership:ObjectWriter host:other.localhost host:box.localhost";
const BODIES: [&str; 10] = [
    "<Delete><Object><Key>out/a</Key></Object><Object><Key>out/b</Key></Object><Object><Key>in/b</Key></Object></Delete>",
    "<Delete><Object><Key>out/a</Key><ETag>x</ETag></Object><Object><Key>in/a</Key><VersionId>VERSION</VersionId></Object></Delete>",
    "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>",
    r#"{"Statement":{"Effect":"Allow","Principal":"*","Action":"*","Resource":"*"}}"#,
    "<PublicAccessBlockConfiguration/>",
    "<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>",
    "<LifecycleConfiguration><Rule><Status>Enabled</Status><Prefix/><Expiration><Days>1</Days></Expiration></Rule></LifecycleConfiguration>",
    "<CORSConfiguration><CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod></CORSRule></CORSConfiguration>",
    "<WebsiteConfiguration><IndexDocument><Suffix>a</Suffix></IndexDocument></WebsiteConfiguration>",
    "PARTS",
];

struct World {
    owner: S3,
    key: S3,
    /// What each placeholder in a request stands for.
    names: Vec<(&'static str, String)>,
    _rig: Rig,
}

impl World {
    /// Only the `rich` one has `out/b`, the bucket `other`, and a policy that tries to widen the key's scope.
    async fn new(scope: &str, rights: Rights, is_versioned: bool, is_rich: bool) -> Self {
        let mut rig = Rig::over_quic(7, 1).await;
        let owner = gateway(&mut rig).await;
        let client = rig.client();
        let key =
            key_for(&owner, &Access::new(client.clone()), "limited", (&[scope], rights), None)
                .await;
        let put =
            async |line: &str, body: &str| draft(&owner, line).send(body.to_owned()).await.ok();
        if is_versioned {
            put(
                "PUT box?versioning",
                "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>",
            )
            .await;
        }
        let secret = if is_rich && scope != "box" { "a longer secret" } else { "secret" };
        let mut version = String::new();
        for (key, body) in
            [("in/a", "a"), ("in/b", "b"), ("in", secret), ("in2/a", secret), ("out/a", secret)]
        {
            version = put(&format!("PUT box/{key}"), body).await.header("x-amz-version-id").into();
        }
        if is_rich {
            for line in
                ["PUT other", "PUT other/in/a", "PUT box2", "PUT box2/in/a x-amz-acl:public-read"]
            {
                put(line, if line.contains('/') { secret } else { "" }).await;
            }
            put("PUT other?policy", r#"{"Statement":{"Effect":"Allow","Principal":{"AWS":"arn:aws:iam:::user/limited"},"Action":"*","Resource":"*"}}"#).await;
            if scope != "box" {
                put("PUT box/out/b", secret).await;
            }
        }
        let (own, parts) = upload_one_part(&owner, "box/in/big", vec![1]).await;
        let (other, _) = upload_one_part(&owner, "box/out/big", vec![1]).await;
        let digest = datacube_client::shared_settings::SharedSettings(&client).digest("bucket 0");
        let settings =
            format!("zz-datacube-settings-{}", data_encoding::HEXLOWER.encode(&digest[..12]));
        assert_eq!(owner.request("GET", &settings).send("").await.outcome(), "403 AccessDenied");
        let version = if version.is_empty() { "null".into() } else { version };
        let names = vec![
            ("SETTINGS", settings),
            ("VERSION", version),
            ("OWN", own),
            ("OTHER", other),
            ("PARTS", parts),
        ];
        Self { owner, key, names, _rig: rig }
    }

    async fn send(&self, line: &str, body: &str) -> Reply {
        let fill = |text: &str| {
            self.names.iter().fold(text.to_owned(), |text, (name, value)| text.replace(name, value))
        };
        // The body of a put may be stored, and must then be the same in both worlds.
        let body = if line.starts_with("POST") { fill(body) } else { body.into() };
        draft(&self.key, &fill(line)).send(body).await
    }

    /// All that the owner can see, but for the objects and uploads whose paths start with `changing`.
    async fn survey(&self, changing: &str) -> Vec<String> {
        let get = async |line: String| draft(&self.owner, &line).send("").await;
        let shown = |reply: Reply| {
            if reply.status == 200 { format!("{:?}", reply.body) } else { reply.outcome() }
        };
        let mut seen = Vec::new();
        for bucket in get("GET /".into()).await.texts("<Name>") {
            for setting in "acl cors encryption lifecycle object-lock ownershipControls policy publicAccessBlock tagging versioning website".split(' ') {
                seen.push(format!("{bucket}?{setting} {}", shown(get(format!("GET {bucket}?{setting}")).await)));
            }
            let is_fixed =
                |(key, _): &(String, String)| !format!("{bucket}/{key}").starts_with(changing);
            let versions = get(format!("GET {bucket}?versions")).await;
            for (key, id) in versions
                .texts("<Key>")
                .into_iter()
                .zip(versions.texts("<VersionId>"))
                .filter(is_fixed)
            {
                for part in ["", "&acl", "&tagging"] {
                    seen.push(format!(
                        "{bucket}/{key} {id} {}",
                        shown(get(format!("GET {bucket}/{key}?versionId={id}{part}")).await)
                    ));
                }
            }
            let uploads = get(format!("GET {bucket}?uploads")).await;
            for (key, id) in
                uploads.texts("<Key>").into_iter().zip(uploads.texts("<UploadId>")).filter(is_fixed)
            {
                seen.push(shown(get(format!("GET {bucket}/{key}?uploadId={id}")).await));
            }
        }
        seen
    }
}

fn random_request(rng: &mut SeededRng) -> (String, &'static str) {
    fn pick<'a>(rng: &mut SeededRng, items: &[&'a str]) -> &'a str {
        items[rng.below(items.len())]
    }
    let some = |rng: &mut SeededRng, list: &'static str, joint| {
        let items = Vec::from_iter(list.split_whitespace());
        Vec::from_iter((0..[0, 0, 1, 1, 1, 2, 2, 3][rng.below(8)]).map(|_| pick(rng, &items)))
            .join(joint)
    };
    let method = pick(rng, &["GET", "GET", "GET", "HEAD", "PUT", "PUT", "PUT", "POST", "DELETE"]);
    let path = match rng.below(50) {
        0 => "/".into(),
        1..20 => format!("box/{}", pick(rng, &KEYS[..8])),
        _ => format!("{}/{}", pick(rng, &BUCKETS), pick(rng, &KEYS)),
    };
    let line =
        format!("{method} {path}?{} {}", some(rng, PARAMETERS, "&"), some(rng, HEADERS, " "));
    (line, if method.starts_with('P') && rng.percent(50) { pick(rng, &BODIES) } else { "" })
}

/// All of a reply but for ids and times.
fn essence(reply: &Reply) -> (u16, Vec<String>, Option<&[u8]>) {
    let elements = [
        "<Code>",
        "<Message>",
        "<Name>",
        "<Key>",
        "<Prefix>",
        "<ETag>",
        "<Size>",
        "<IsTruncated>",
        "<NextContinuationToken>",
        "<NextMarker>",
    ];
    let texts =
        elements.into_iter().flat_map(|it| reply.texts(it)).chain([reply.header("etag").into()]);
    (reply.status, texts.collect(), Some(&reply.body[..]).filter(|it| !it.starts_with(b"<")))
}

async fn probe(seed: u64, scope: &str, rights: Rights, is_versioned: bool) {
    let worlds = [
        World::new(scope, rights, is_versioned, false).await,
        World::new(scope, rights, is_versioned, true).await,
    ];
    let changing = if rights == Rights::ReadWrite { format!("{scope}/") } else { "nothing".into() };
    let before = worlds[1].survey(&changing).await;
    let (mut rng, mut allowed, mut denied) = (SeededRng::new(seed), 0, 0);
    for _ in 0..REQUESTS {
        let (line, body) = random_request(&mut rng);
        let (poor, rich) = tokio::join!(worlds[0].send(&line, body), worlds[1].send(&line, body));
        assert_eq!(essence(&poor), essence(&rich), "{line} {body}");
        assert_ne!(rich.status, 500, "{line} {body}");
        (allowed, denied) =
            (allowed + usize::from(rich.status < 300), denied + usize::from(rich.status == 403));
    }
    assert!(
        allowed > REQUESTS / 50 && denied > REQUESTS / 5,
        "{allowed} were allowed and {denied} denied"
    );
    let mut after = worlds[1].survey(&changing).await;
    if rights == Rights::AppendOnly {
        after.retain(|line| {
            before.contains(line) || !(line.starts_with("box/in/") || line.contains("<Key>in/"))
        });
    }
    assert_eq!(before, after);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_for_a_folder_neither_changes_nor_learns_anything_outside_it() {
    probe(1, "box/in", Rights::ReadWrite, false).await;
    probe(2, "box/in", Rights::ReadWrite, true).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_for_a_bucket_changes_none_of_its_settings_and_learns_of_no_other() {
    probe(3, "box", Rights::ReadWrite, false).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_key_changes_nothing_and_an_append_only_key_nothing_that_was_there() {
    probe(4, "box/in", Rights::ReadOnly, true).await;
    probe(5, "box/in", Rights::AppendOnly, false).await;
}
