//! What the gateway does not act on is ignored, unless a success without it would mislead.

use datacube_rig::Rig;

use crate::{gateway, upload_one_part};

const DATA: &str = "123456789";

#[tokio::test(flavor = "multi_thread")]
async fn a_header_or_parameter_whose_loss_misleads_no_one_is_ignored() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    s3.request("PUT", "box/source").send(DATA).await.ok();
    for (name, value) in [
        ("x-amz-object-annotation-directive", "EXCLUDE"),
        ("x-amz-object-annotation-directive", "COPY"),
        ("x-amz-object-lock-legal-hold", "OFF"),
        ("x-amz-object-lock-event-hold", "OFF"),
        ("x-amz-server-side-encryption-bucket-key-enabled", "false"),
        ("x-amz-grant-read", ""),
        ("x-amz-if-match-size", ""),
        ("x-amz-bucket-namespace", "global"),
        ("x-amz-object-ownership", "ObjectWriter"),
        ("x-amz-next-years-hint", "7"),
    ] {
        s3.request("PUT", "box").header(name, value).send("").await.ok();
        let copy = || s3.request("PUT", "box/key").header("x-amz-copy-source", "box/source");
        copy().header(name, value).send("").await.ok();
        s3.send(copy().query(name, value).presigned(60), "").await.ok();
        assert_eq!(s3.request("GET", "box/key").header(name, value).send("").await.body, DATA);
        s3.request("DELETE", "box/key").header(name, value).send("").await.ok();
    }

    let hinted = |method, path| s3.request(method, path).query("next-years-hint", 7);
    hinted("PUT", "box/key").send("hinted").await.ok();
    assert_eq!(hinted("GET", "box/key").send("").await.body, "hinted");
    assert_eq!(hinted("GET", "box").send("").await.texts("<Key>"), ["key", "source"]);
    let (id, xml) = upload_one_part(&s3, "box/big", DATA.into()).await;
    hinted("PUT", "box/big").query("uploadId", &id).query("partNumber", 1).send(DATA).await.ok();
    hinted("POST", "box/big").query("uploadId", &id).send(xml).await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_header_or_parameter_whose_loss_would_mislead_is_refused_and_changes_nothing() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    s3.request("PUT", "box/key").header("x-amz-tagging", "a=b").send(DATA).await.ok();
    let (id, xml) = upload_one_part(&s3, "box/big", DATA.into()).await;
    let put = || s3.request("PUT", "box/key");
    let delete = |path| s3.request("DELETE", path);
    for (request, header) in [
        (delete("box/key").query("tagging", ""), "If-Match"),
        (delete("box/big").query("uploadId", &id), "If-Match"),
        (delete("box/key"), "x-amz-if-match-initiated-time"),
        (put(), "x-amz-if-match-size"),
        (put(), "x-amz-next-years-encryption"),
        (put(), "x-amz-retention-years"),
        (put(), "x-amz-grant-list"),
        (put(), "x-amz-checksum-sha3"),
        (put(), "x-amz-redirect-code"),
    ] {
        let reply = request.header(&header.to_lowercase(), 7).send("").await;
        assert_eq!(reply.outcome(), "501 NotImplemented", "{header}");
        assert_eq!(reply.texts("<Header>"), [header]);
    }
    for (request, name, value) in [
        (put(), "nextYearsSubresource", ""),
        (put(), "retainUntil", "2030"),
        (put(), "partNumber", "1"),
        (put(), "uploadId", &id[..]),
        (delete("box/key"), "nextYearsSubresource", ""),
        (delete("box/key"), "annotation", "true"),
        (s3.request("GET", "box/key"), "nextYearsSubresource", ""),
    ] {
        let reply = request.query(name, value).send("").await;
        assert_eq!(reply.outcome(), "501 NotImplemented", "{name}");
    }
    let found = s3.request("GET", "box/key").send("").await;
    assert_eq!((&found.body[..], found.header("x-amz-tagging-count")), (DATA.as_bytes(), "1"));
    s3.request("POST", "box/big").query("uploadId", &id).send(xml).await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_condition_on_beginning_an_upload_is_evaluated() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    s3.request("PUT", "box/key").send(DATA).await.ok();
    for (path, name, outcome) in [
        ("box/key", "if-none-match", "412 PreconditionFailed"),
        ("box/key", "if-match", "200"),
        ("box/absent", "if-none-match", "200"),
        ("box/absent", "if-match", "404 NoSuchKey"),
    ] {
        let begin = s3.request("POST", path).query("uploads", "").header(name, "*");
        assert_eq!(begin.send("").await.outcome(), outcome, "{name} for {path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bucket_is_not_made_without_all_that_it_was_given() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    let create = |fields: &str| {
        let xml = format!("<CreateBucketConfiguration>{fields}</CreateBucketConfiguration>");
        s3.request("PUT", "new").send(xml)
    };
    assert_eq!(
        create("<Tags><Tag><Key>aws:a</Key></Tag></Tags>").await.outcome(),
        "400 InvalidTag"
    );
    let directory = create("<Bucket><Type>Directory</Type></Bucket>").await;
    assert_eq!(directory.outcome(), "501 NotImplemented");
    assert_eq!(create("eu-west-1").await.outcome(), "400 MalformedXML");
    let tags = "<CreateBucketConfiguration><Tags><Tag/></Tags></CreateBucketConfiguration>";
    for xml in [format!("stray{tags}"), format!("<![CDATA[]]>{tags}"), "stray".into()] {
        assert_eq!(s3.request("PUT", "new").send(xml).await.outcome(), "400 MalformedXML");
    }
    assert_eq!(s3.request("HEAD", "new").send("").await.status, 404);
    create("<Tags/>").await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_element_anywhere_in_a_body_is_refused_unless_it_asks_for_nothing() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    s3.request("PUT", "box/key").send(DATA).await.ok();
    let (id, parts) = upload_one_part(&s3, "box/big", DATA.into()).await;
    let acl = s3.request("GET", "box").query("acl", "").send("").await.ok();
    let acl = str::from_utf8(&acl.body).unwrap();
    let tags = "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>";
    let acl_elements = "AccessControlPolicy AccessControlList Grant Grantee Owner";
    for (method, path, query, xml, elements) in [
        ("PUT", "box", ("acl", ""), acl, acl_elements),
        ("PUT", "box/key", ("acl", ""), acl, acl_elements),
        ("PUT", "box/key", ("tagging", ""), tags, "Tagging TagSet Tag"),
        ("POST", "box/big", ("uploadId", &id[..]), &parts[..], "CompleteMultipartUpload Part"),
        (
            "POST",
            "box",
            ("delete", ""),
            "<Delete><Object><Key>key</Key></Object></Delete>",
            "Delete Object",
        ),
    ] {
        for (extra, outcome) in [
            ("<New>1</New>", "501 NotImplemented"),
            ("<New><Inner/></New>", "501 NotImplemented"),
            ("<New days='1'/>", "501 NotImplemented"),
            ("stray", "400 MalformedXML"),
            ("<New/><Newer>false</Newer>", "200"),
        ] {
            for element in elements.split(' ') {
                let end = format!("</{element}>");
                let xml = xml.replace(&end, &format!("{extra}{end}"));
                let reply = s3.request(method, path).query(query.0, query.1).send(xml).await;
                assert_eq!(reply.outcome(), outcome, "{extra} in {element}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_is_partly_cdata_deletes_its_own_object() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    for path in ["box/a", "box/a<&b"] {
        s3.request("PUT", path).send(DATA).await.ok();
    }
    let xml = "<Delete><Object><Key>a<![CDATA[<&b]]></Key></Object></Delete>";
    s3.request("POST", "box").query("delete", "").send(xml).await.ok();
    assert_eq!(s3.request("GET", "box").send("").await.texts("<Key>"), ["a"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_body_that_would_have_no_effect_is_refused() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    s3.request("PUT", "box/key").send(DATA).await.ok();
    for request in [
        s3.request("PUT", "box/copy").header("x-amz-copy-source", "box/key"),
        s3.request("POST", "box/big").query("uploads", ""),
        s3.request("DELETE", "box/key"),
    ] {
        assert_eq!(request.send(DATA).await.outcome(), "400 UnexpectedContent");
    }
    let logging =
        s3.request("PUT", "box").query("logging", "").send("<BucketLoggingStatus/>").await;
    assert_eq!(logging.outcome(), "501 NotImplemented");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_access_list_that_names_another_owner_is_refused() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    let acl = s3.request("GET", "box").query("acl", "").send("").await.ok();
    let (before, owner) = str::from_utf8(&acl.body).unwrap().split_once("<Owner>").unwrap();
    let xml = format!("{before}<Owner>{}", owner.replacen("<ID>", "<ID>other", 1));
    let reply = s3.request("PUT", "box").query("acl", "").send(xml).await;
    assert_eq!(reply.outcome(), "403 AccessDenied");
}
