// The times that are typed into a form are in the reader's zone. A link keeps its sender's.
for (const field of document.querySelectorAll("input[name=zone]")) {
  const isTimed = [...field.form.querySelectorAll("[type=datetime-local]")].some(one => one.value);
  const own = Intl.DateTimeFormat().resolvedOptions().timeZone;
  if (!isTimed) field.value = own;
  const note = field.form.querySelector(".other-zone");
  note.hidden = field.value === own;
  note.textContent = `From and until are in ${field.value || "UTC"}.`;
}
