use super::*;

#[test]
fn settings_that_fall_short_are_refused_before_there_is_a_client() {
    let (bucket, access_key, secret_key) = ("b".into(), "dummy".into(), "dummy".into());
    let whole = Settings {
        endpoint: Some("http://127.0.0.1:1".into()),
        region: None,
        bucket,
        access_key,
        secret_key,
    };
    assert!(Cloud::new(&whole).unwrap().0.store.get().is_none());
    let edits: [fn(&mut Settings); 7] = [
        |it| it.access_key.clear(),
        |it| it.secret_key.clear(),
        |it| it.access_key.push('\n'),
        |it| it.bucket = "a/b".into(),
        |it| it.endpoint = None,
        |it| it.endpoint = Some("localhost:9000".into()),
        |it| it.region = Some("a.b/c".into()),
    ];
    for edit in edits {
        let mut settings = whole.clone();
        edit(&mut settings);
        assert!(matches!(Cloud::new(&settings), Err(Error::Settings(_))));
    }
}
