const form = document.querySelector("#add");
const { file: input, token, add: button } = form.elements;
const message = document.querySelector("#file-error");

// The server cuts off a request that is far too long, and then has no page to explain it on.
input.addEventListener("change", () => {
  const isTooLarge = input.files[0]?.size > Number(form.dataset.maxSize);
  message.textContent = isTooLarge ? "The file is too large." : "";
  input.setCustomValidity(message.textContent);
  input.ariaInvalid = isTooLarge;
});

// Put a file in the bucket, and return the token with which the server claims it.
async function uploadDirectly(file) {
  const begun = await fetch("/uploads", {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ filename: file.name, size: file.size, content_type: file.type }),
  });
  const upload = await begun.json();
  if (!begun.ok) throw new Error(upload.detail);
  const sent = await fetch(upload.url, { method: "PUT", headers: upload.headers, body: file });
  if (!sent.ok) throw new Error(`The storage answered ${sent.status}.`);
  return upload.token;
}

if ("direct" in form.dataset) {
  input.removeAttribute("name"); // so the form goes without the bytes
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    button.disabled = true;
    try {
      token.value = await uploadDirectly(input.files[0]);
      form.submit();
    } catch (error) {
      message.textContent = `The upload failed. ${error.message}`;
      button.disabled = false;
    }
  });
}
