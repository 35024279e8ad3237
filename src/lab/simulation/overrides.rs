//! `--set KEY=VALUE`, for any setting of the genesis or of the model.

use std::str::FromStr;

use serde_json::{Value, json};

use super::{Scenario, object};

#[derive(Clone, Debug)]
pub struct Override {
    /// `SECTION.NAME`, or the name alone.
    key: String,
    value: Value,
}

impl FromStr for Override {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, such as window=8")?;
        let (key, value) = (key.trim(), value.trim());
        Ok(Self {
            key: key.strip_prefix("params.").unwrap_or(key).into(),
            value: serde_json::from_str(value).unwrap_or_else(|_| value.into()),
        })
    }
}

impl Override {
    /// A name alone means the genesis's setting, if the model has one of the same name.
    pub fn apply(&self, scenario: &mut Scenario) -> Result<(), String> {
        let mut sections = object(json!(scenario.params));
        sections.insert("model".into(), json!(scenario.model));
        let (mut known, mut place) = (Vec::new(), None);
        for (section, settings) in &mut sections {
            for (name, value) in settings.as_object_mut().into_iter().flatten() {
                let path = format!("{section}.{name}");
                if self.key == *name || self.key == path {
                    place.get_or_insert(value);
                }
                known.push(path);
            }
        }
        let unknown =
            || format!("--set {:?}: no such setting among {}", self.key, known.join(", "));
        *place.ok_or_else(unknown)? = self.value.clone();
        let complaint = |error| format!("--set {}: {error}", self.key);
        let model = sections.remove("model").unwrap_or_default();
        scenario.model = serde_json::from_value(model).map_err(complaint)?;
        scenario.params = serde_json::from_value(sections.into()).map_err(complaint)?;
        Ok(())
    }
}
