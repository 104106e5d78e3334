use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::*;

fn with(add: fn(&mut Secrets, &str), secret: &str) -> Secrets {
    let mut secrets = Secrets::new();
    add(&mut secrets, secret);
    secrets
}

#[test]
fn a_secret_is_hidden_in_each_form_in_which_it_travels() {
    let secret = "é\"p@ss\\ /<&%25😀";
    let json = |text: &str| serde_json::to_string(text).unwrap();
    let secrets = with(Secrets::add, secret);
    for form in [
        secret,
        "%C3%A9%22p%40ss%5C%20%2F%3C%26%2525%F0%9F%98%80",
        "%c3%a9\"p@ss%5c+/%3c%26%2525😀",
        "%25C3%25A9%2522p%2540ss%255C%2520%252F%253C%2526%252525😀",
        r#"\u00e9\"p@ss\\ \/\u003c\u0026%25\ud83d\ude00"#,
        r#"\u{e9}\"p@ss\\ /<&%25\u{1f600}"#,
        r#"\xc3\xa9\"p@ss\\ /<&%25\xf0\x9f\x98\x80"#,
        "&#233;&quot;p&#x40;ss\\ &#x2F;&lt;&amp;%25😀",
    ] {
        assert_eq!(secrets.hide(&format!("a{form}b, {form}")), "a<hidden>b, <hidden>", "{form}");
    }
    assert_eq!(secrets.hide(&json(&json(secret))), json(&json(HIDDEN)));
    for user in ["", "a", "an", "ann"] {
        let header = format!("Basic {}.", STANDARD.encode(format!("{user}:{secret}")));
        assert_eq!(secrets.hide(&header), "Basic <hidden>.");
    }
}

#[test]
fn a_secret_that_was_cut_short_or_overlaps_another_is_hidden_whole() {
    let mut secrets = with(Secrets::add, "0123456789abcdefXYZ");
    secrets.add("XYZ-77");
    assert_eq!(secrets.hide("0123456789ab... 0123 0123456789abcdefXYZ-77"), "<hidden>... 0123 <hidden>");
}

#[test]
fn an_ordinary_word_is_hidden_as_a_credential_and_in_an_answer_only() {
    for word in ["tidemark", "Admin", "1", "20250420", "ad-events", "x7!"] {
        let secrets = with(Secrets::add, word);
        let own = format!("user {word} made {word}.owners, key: {word}; password={word}s");
        assert_eq!(secrets.hide(&own), own);
        for place in ["password=_", "X-ClickHouse-Key: _", r#"{\"token\": \"_\"}"#, "Bearer _", "me:_@db"] {
            assert_eq!(secrets.hide(&place.replace('_', word)), place.replace('_', HIDDEN));
        }
        let answer = format!("no {word}, %20{word}, a{word}, {word}s");
        assert_eq!(secrets.hide_in_answer(&answer), format!("no <hidden>, %20<hidden>, a{word}, {word}s"));
    }
    for word in ["hunter2", "TOPSECRET", "correct horse battery", "0123456789", "비밀번호입니다"] {
        assert_eq!(with(Secrets::add, word).hide(&format!("a{word}s")), "a<hidden>s");
    }
    assert_eq!(with(Secrets::add, " ").hide_in_answer("a b"), "a b");
}

#[test]
fn the_parts_of_a_url_or_a_header_are_hidden_alone() {
    let hook =
        with(Secrets::add_webhook_url, "https://me:pw@hooks.example/services/T0%2F123/last?v=1&sig=Zm9v99");
    let answer = format!("services T0/123 last v=1 Zm9v99 pw {} hooks.example", STANDARD.encode("me:pw"));
    assert_eq!(
        hook.hide_in_answer(&answer),
        "services <hidden> <hidden> v=1 <hidden> <hidden> <hidden> hooks.example"
    );
    for url in ["postgres://me:p@s/s#1@db/x", "me:p%40s%2Fs%231@db:3128", "redis://db?pass=p%40s/s%231"] {
        assert_eq!(with(Secrets::add_url, url).hide("me p@s/s#1 db"), "me <hidden> db", "{url}");
    }
    let basic = format!("Basic {}", STANDARD.encode("me:t0ken99"));
    for header in ["Bearer t0ken99", "session=t0ken99; theme=dark", &basic] {
        assert_eq!(
            with(Secrets::add_words, header).hide("Bearer: t0ken99?"),
            "Bearer: <hidden>?",
            "{header}"
        );
    }
}

#[test]
fn the_login_of_any_url_is_hidden() {
    let text = "GET http://a:b@c@host/x@y failed; see https://host and write to a@b";
    assert_eq!(Secrets::new().hide(text), text.replace("a:b@c", HIDDEN));
}

#[test]
fn no_text_makes_it_panic() {
    let secrets = with(Secrets::add, "é\\%&é1");
    let pieces = ["é", "\\", "%", "&", "#", ";", "u", "{", "c3", "://", "@", "1"];
    for number in 0..pieces.len().pow(4) {
        let text: String = (0..4).map(|at| pieces[number / pieces.len().pow(at) % pieces.len()]).collect();
        assert!(!secrets.hide_in_answer(&format!("{text}é\\%&é1{text}")).contains("é\\%&é1"), "{text}");
    }
}
